"""Carries nested values between Python and Lua, within limits on depth, size and time."""

from collections.abc import Callable, Iterator
from typing import Any

from lupa.lua51 import LuaRuntime, lua_type

MOST_BYTES = 64 * 1024**2  # that a script may hold, and so that may cross at once
DEEPEST = 100
BYTES_PER_VALUE = 64


class ScriptError(Exception):
    """The script gets it as an error."""


class Crossing:
    """Counts one value's parts, which may be far more than it holds if a table is reused."""

    def __init__(self, runtime: LuaRuntime, is_overdue: Callable[[], bool]) -> None:
        self._runtime, self._is_overdue = runtime, is_overdue
        self._room = MOST_BYTES

    def count(self, value: object) -> None:
        self._room -= BYTES_PER_VALUE + (len(value) if isinstance(value, bytes) else 0)
        if self._room < 0:
            raise ScriptError(f"a value is larger than {MOST_BYTES >> 20} MiB")

    def enter(self, depth: int) -> None:
        if depth > DEEPEST:
            raise ScriptError(f"a value is nested more than {DEEPEST} deep")
        if self._is_overdue():
            raise ScriptError("the script ran out of time")

    def entries(self, table: Any, depth: int) -> Iterator[tuple[Any, Any]]:
        """Without calling its metamethods."""
        self.enter(depth)
        for key, value in table.items():
            self.count(key)
            self.count(value)
            yield key, value

    def to_lua(self, value: object, null: object = None, depth: int = 0) -> object:
        self.count(value := value.encode(errors="surrogateescape") if type(value) is str else value)
        if isinstance(value, list | tuple):
            self.enter(depth)
            return self._runtime.table_from([self.to_lua(each, null, depth + 1) for each in value])
        if isinstance(value, dict):
            self.enter(depth)
            pairs = (
                [self.to_lua(each, null, depth + 1) for each in pair] for pair in value.items()
            )
            return self._runtime.table_from({k: v for k, v in pairs if k is not None and k == k})
        if type(value) is int:
            return float(value)
        if not (value is None or isinstance(value, bytes | float | bool)):
            raise ScriptError(f"Lua has no value for {type(value).__name__}")
        return null if value is None else value


def is_table(value: object) -> bool:
    return bool(lua_type(value) == "table")


def array_length(entries: list[tuple[Any, Any]]) -> int | None:
    """The highest index, or None if some key is not an index."""
    if all(type(key) is int and key >= 1 for key, _ in entries):
        return max((key for key, _ in entries), default=0)
    return None
