"""For the tests of programs that use hotset: `disabled`, `isolated` and `advance`.

- `blocks`: those three
- `pytest_plugin`: the fixture `hotset_isolated`, and the option of the same name
- `django`: a test runner that isolates each test

Every run of pytest imports this package, so importing it must be quick and must change nothing.
"""

from hotset.testing.blocks import advance, disabled, isolated

__all__ = ["advance", "disabled", "isolated"]
