"""The names by which every process knows a class or a function."""

import sys
from typing import Any

from hotset.errors import UnstableKey


def full_name(thing: Any) -> str:
    # `multiprocessing` imports the main script under another name.
    module = str(getattr(thing, "__module__", "")).replace("__mp_main__", "__main__")
    return f"{module}.{getattr(thing, '__qualname__', type(thing).__qualname__)}"


def importable_name(thing: Any) -> str:
    """Raise UnstableKey unless the name leads to it, since several may then have that name."""
    found: object = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    if found is not thing:
        raise unstable_type(type(thing))
    return full_name(thing)


def unstable_type(kind: type) -> UnstableKey:
    return UnstableKey(f"the type {kind.__qualname__} has no key that is the same in every process")
