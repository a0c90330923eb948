"""Which attributes a method works out from its arguments alone, as in `self.rate = float(rate)`.

Those are the same in every process that gives the same arguments. Any other may be a token or a
time. So an expression qualifies only if it names a parameter, reads no variable that could hold
something else, and calls nothing but well-known conversions. In doubt, it does not qualify.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

Instruction = tuple[str, Any]  # its name and its operand

_CONVERSIONS = frozenset({
    "Decimal", "Fraction", "Path", "ZoneInfo", "abs", "array", "asarray", "bool", "bytes",
    "compile", "copy", "decode", "deepcopy", "dict", "encode", "float", "frozenset", "get", "int",
    "isinstance", "join", "len", "list", "lower", "lstrip", "max", "min", "round", "rstrip", "set",
    "sorted", "split", "str", "strip", "sum", "timedelta", "tuple", "upper",
})  # fmt: skip
_LOADS_OF_NAMES = ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX")
_NONE: Instruction = "", None
_SELF = ("LOAD_FAST", "self"), ("LOAD_DEREF", "self")


def derived_attributes(instructions: Iterable[Instruction], parameters: Iterable[str]) -> set[str]:
    """The attributes of `self` that are never assigned anything but what the parameters give."""
    is_derived = dict.fromkeys(parameters, True)  # by "variable" or "self.attribute"
    is_derived.pop("self", None)
    for target, expression in _assignments(instructions):
        is_derived[target] = is_derived.get(target, True) and _qualifies(expression, is_derived)
    names = (name for name, verdict in is_derived.items() if verdict)
    return {name.removeprefix("self.") for name in names if name.startswith("self.")}


def _assignments(instructions: Iterable[Instruction]) -> Iterator[tuple[str, list[Instruction]]]:
    """Each target, with the instructions since the statement before it ended."""
    since: list[Instruction] = []
    for name, operand in instructions:
        last = since[-1] if since else _NONE
        if name in ("STORE_FAST", "STORE_DEREF"):
            yield operand, since
        elif name == "STORE_ATTR" and last in _SELF:
            yield f"self.{operand}", since[:-1]
        ends_a_call = name == "POP_TOP" and last[0] in _CALLS
        if ends_a_call or name.startswith(("STORE_", "RAISE_")):
            since = []
        else:
            since.append((name, operand))


def _qualifies(expression: Sequence[Instruction], is_derived: dict[str, bool]) -> bool:
    variables, calls, conversions = [], 0, 0
    for (name, operand), (_, following) in pairwise([*expression, _NONE]):
        calls += name in _CALLS
        if name in _LOADS_OF_NAMES and operand in _CONVERSIONS:
            conversions += 1
        elif (name, operand) in _SELF:
            variables.append(f"self.{following}")
        elif name in ("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_DEREF") or (
            name == "LOAD_GLOBAL" and operand.islower() and following not in _CONVERSIONS
        ):
            variables.append(operand)
    return bool(variables) and all(map(is_derived.get, variables)) and calls <= conversions
