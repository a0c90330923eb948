"""A module for each parser. Its `seeds()` gives inputs, and its `check(data)` raises on a fault.

They need neither atheris nor a special build, so any input can be checked anywhere.
"""

from importlib import import_module

PARSERS = (
    "resp",
    "words",
    "line",
    "memcached",
    "globs",
    "records",
    "folders",
    "json_lines",
    "traces",
)


def load(name):
    return import_module(f"{__name__}.{name}")
