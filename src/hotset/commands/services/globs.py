"""Clients' glob patterns, which are limited in length and compiled only once."""

from collections.abc import Callable
from functools import lru_cache

from hotset.commands.dispatch.results import CommandError
from hotset.globs import glob_matcher

# Compiling takes time in proportion to the length, and holds up other clients meanwhile.
MAX_PATTERN_SIZE = 4096


@lru_cache(maxsize=256)
def matcher(pattern: bytes) -> Callable[[bytes], object]:
    """A function whose result is true for the strings that match."""
    if len(pattern) > MAX_PATTERN_SIZE:
        raise CommandError(f"ERR the pattern is longer than {MAX_PATTERN_SIZE} bytes")
    return glob_matcher(pattern)
