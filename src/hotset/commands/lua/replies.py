"""Redis's conversions between replies and Lua's values."""

from decimal import Decimal
from itertools import count
from typing import Any

from hotset.commands.dispatch.results import Boolean, CommandError, Pairs, Status, Unordered
from hotset.commands.lua.values import Crossing, ScriptError, is_table

_LEAST_INTEGER = -(2**63)
_LINE_ENDS = bytes.maketrans(b"\r\n", b"  ")


def as_word(argument: object) -> bytes:
    if type(argument) is bytes:
        return argument
    if type(argument) is int and abs(argument) < 2**62:
        return b"%d" % argument
    if isinstance(argument, int | float) and not isinstance(argument, bool):
        number = Decimal(repr(float(argument)))
        if not number.is_finite():
            return repr(argument).encode()
        return format(number.normalize(), "f" if -7 < number.adjusted() < 20 else "e").encode()
    raise ScriptError("Command arguments must be strings or integers")


def as_plain(reply: object, version: int) -> object:
    """With lists and dicts in the place of the tables that a script gets."""
    match reply:
        case None:
            return None if version == 3 else False
        case Status():
            return {b"ok": str(reply)}
        case CommandError():
            return {b"err": str(reply)}
        case Unordered():
            return {b"set": dict.fromkeys(reply, True)}
        case list():
            return [as_plain(member, version) for member in reply]
        case dict():
            return {b"map": {key: as_plain(member, version) for key, member in reply.items()}}
    return reply


def as_reply(value: Any, version: int, crossing: Crossing, depth: int = 0) -> object:
    """`version` is the one that the script chose with setresp."""
    if isinstance(value, bool):
        return Boolean(value) if version == 3 else 1 if value else None
    if isinstance(value, int | float):
        return int(value) if _LEAST_INTEGER <= value < -_LEAST_INTEGER else _LEAST_INTEGER
    if not is_table(value):
        return value if isinstance(value, bytes) else None

    def convert(member: object) -> object:
        return as_reply(member, version, crossing, depth + 1)

    fields = {
        key: each for key, each in crossing.entries(value, depth) if type(key) in (bytes, int)
    }
    if isinstance(text := fields.get(b"err"), bytes):
        return CommandError(as_line(text))
    if isinstance(text := fields.get(b"ok"), bytes):
        return Status(as_line(text))
    if type(number := fields.get(b"double")) in (int, float):
        return float(number or 0)
    if is_table(table := fields.get(b"map")):
        return Pairs(convert(each) for pair in crossing.entries(table, depth) for each in pair)
    if is_table(table := fields.get(b"set")):
        return Unordered(convert(member) for member, _ in crossing.entries(table, depth))
    length = next(index for index in count(1) if index not in fields) - 1
    return [convert(fields[index + 1]) for index in range(length)]


def as_line(text: bytes) -> str:
    return text.translate(_LINE_ENDS).decode(errors="surrogateescape")
