"""Imports redis-py so that a free-threaded interpreter stays without the GIL.

redis-py imports hiredis if it is installed, which it is for hotset's server. hiredis is not safe
without the GIL, so importing it turns the GIL on for the whole process. When redis-py cannot import
it, it parses replies in Python.
"""

import sys
from importlib import import_module


def import_redis_without_the_gil() -> None:
    """Do nothing if the GIL is on, or if the program has imported hiredis itself."""
    is_gil_enabled = getattr(sys, "_is_gil_enabled", lambda: True)
    if is_gil_enabled() or "hiredis" in sys.modules:
        return
    sys.modules["hiredis"] = None  # type: ignore[assignment]  # which makes its import fail
    try:
        import_module("redis")
    finally:
        sys.modules.pop("hiredis", None)
