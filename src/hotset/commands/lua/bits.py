"""The bit library: operations on signed 32-bit integers."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from hotset.commands.lua.values import ScriptError

_ALL = 0xFFFF_FFFF


def _unsigned(value: Any) -> int:
    try:
        number = int(value, 16) if isinstance(value, bytes) and b"x" in value else float(value)
    except (TypeError, ValueError):
        raise ScriptError("bad argument to a bit function (number expected)") from None
    return round(number) & _ALL if math.isfinite(number) else 0


def _signed(bits: int) -> int:
    return ((bits & _ALL) ^ 0x8000_0000) - 0x8000_0000


def _unary(operation: Callable[[int], int]) -> Callable[..., int]:
    return lambda value=None, *_: _signed(operation(_unsigned(value)))


def _folded(operation: Callable[[int, int], int]) -> Callable[..., int]:
    return lambda first=None, *rest: _signed(reduce(operation, map(_unsigned, (first, *rest))))


def _shift(operation: Callable[[int, int], int]) -> Callable[..., int]:
    return lambda value=None, by=None, *_: _signed(operation(_unsigned(value), _unsigned(by) % 32))


def _tohex(value: object = None, digits: object = 8, *_: object) -> bytes:
    count = _signed(_unsigned(digits))
    text = (b"%08X" if count < 0 else b"%08x") % _unsigned(value)
    return text[8 - min(abs(count), 8) :]


FUNCTIONS: dict[str, Callable[..., object]] = {
    "tobit": _unary(int),
    "bnot": _unary(operator.invert),
    "bswap": _unary(lambda bits: int.from_bytes(bits.to_bytes(4), "little")),
    "band": _folded(operator.and_),
    "bor": _folded(operator.or_),
    "bxor": _folded(operator.xor),
    "lshift": _shift(operator.lshift),
    "rshift": _shift(operator.rshift),
    "arshift": _shift(lambda bits, by: _signed(bits) >> by),
    "rol": _shift(lambda bits, by: bits << by | bits >> 32 - by),
    "ror": _shift(lambda bits, by: bits >> by | bits << 32 - by),
    "tohex": _tohex,
}
