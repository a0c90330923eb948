"""The plugin that pytest loads wherever hotset is installed. It does nothing until it is asked."""

from collections.abc import Iterator
from contextlib import ExitStack

import pytest

from hotset.testing import isolated


@pytest.fixture
def hotset_isolated() -> Iterator[None]:
    """Run the test within `hotset.testing.isolated()`, so that every cache starts empty."""
    with isolated():
        yield


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini(
        "hotset_isolated",
        "Isolate hotset's caches for the whole run, and again for each test.",
        type="bool",
        default=False,
    )


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """This comes before any of the program is imported, which may open a store."""
    if early_config.getini("hotset_isolated"):
        whole_run = ExitStack()
        whole_run.enter_context(isolated())
        early_config.add_cleanup(whole_run.close)
        early_config.pluginmanager.register(_EveryTest())


class _EveryTest:
    @pytest.fixture(autouse=True)
    def _hotset_isolates_every_test(self, hotset_isolated: None) -> None:
        pass
