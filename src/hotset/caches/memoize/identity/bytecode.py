"""What a code object does, reads and changes, apart from how its source was laid out.

Its fingerprint is a digest of its instructions with their operands spelled out. The raw bytes would
not do: a docstring renumbers the constants, and the layout of lines adds NOPs, moves the targets of
jumps and decides which instructions are fused. The constants that no instruction loads, of which
the docstring is one, do not count.

To find what it reads and changes, the instructions are run on a stack that holds references, such
as `config.LIMITS`, in the place of values. That is approximate: any other result is unknown, and
an object that is passed to a function is not followed into it.
"""

from __future__ import annotations

import dis
import weakref
from bisect import bisect_left
from enum import Enum, auto
from types import CodeType
from typing import Any, NamedTuple

from hotset.caches.memoize.identity.derivations import derived_attributes
from hotset.caches.memoize.identity.descriptions import describe_scalar, digest_of, joined

ITEM = "[]"  # among a reference's attributes, stands for any subscript

_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_NAMED = frozenset(dis.hasname + dis.haslocal + dis.hasfree)
_WITHOUT_EFFECT = frozenset({"EXTENDED_ARG", "NOP", "NOT_TAKEN", "PRECALL", "RESUME"})
_LAYOUT_NAMES = frozenset({"__doc__", "__firstlineno__"})  # which a class's body assigns
_CALLING_FLAGS = 0x04 | 0x08 | 0x20 | 0x80 | 0x200  # *args, **kwargs, and the kinds of generator
_LOADS_OF_GLOBALS = frozenset({"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"})
_LOADS_OF_LOCALS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_ITEM_CHANGES = {"STORE_SUBSCR": 2, "DELETE_SUBSCR": 2, "STORE_SLICE": 3}  # the container's depth
_WITHOUT_RESULT = ("STORE_", "DELETE_", "POP_", "JUMP", "KW_NAMES", "END_FOR")
_WITHOUT_NEXT = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS")
_MUTATING_METHODS = frozenset({
    "__delitem__", "__setitem__", "add", "append", "appendleft", "clear", "difference_update",
    "discard", "extend", "extendleft", "insert", "intersection_update", "move_to_end", "pop",
    "popitem", "popleft", "remove", "reverse", "rotate", "setdefault", "sort", "subtract",
    "symmetric_difference_update", "update",
})  # fmt: skip
# These change their first argument.
_MUTATING_FUNCTIONS = frozenset(
    {"heappop", "heappush", "heappushpop", "heapreplace", "insort", "setattr", "shuffle"}
)


class Reference(NamedTuple):
    """A variable, and the attributes that are read from it in turn."""

    variable: str
    is_global: bool = False
    attributes: tuple[str, ...] = ()

    def then(self, attribute: str) -> Reference:
        return Reference(self.variable, self.is_global, (*self.attributes, attribute))


_UNKNOWN, _TYPE = Reference(""), Reference("type", is_global=True)
_READERS_OF_ATTRIBUTES = Reference("getattr", is_global=True), Reference("hasattr", is_global=True)


class Change(Enum):
    ASSIGNMENT = auto()  # to the variable, or to its last attribute
    ITEM = auto()  # an item of the object is assigned or deleted
    METHOD = auto()  # which changes the object if it is a container


class Import(NamedTuple):
    module: str
    level: int
    names: tuple[str, ...]


class Summary(NamedTuple):
    """What one code object does, with the code that is nested in it.

    Attributes:
        names: Every global and attribute that it names, of whatever object.
        kept_arguments: The attributes that it sets to a parameter, as `self.rate = rate` does, or
            to what it works out from its parameters alone.
        nonlocals: The variables of enclosing functions that it assigns.
        last_assigned: For each of its own variables that is closed over, the last line that assigns
            it. It is infinite if a nested function does.
    """

    fingerprint: str
    reads: tuple[Reference, ...]
    changes: tuple[tuple[Reference, Change], ...]
    imports: tuple[Import, ...]
    names: frozenset[str]
    kept_arguments: frozenset[str]
    nonlocals: frozenset[str]
    last_assigned: dict[str, float]


class _Step(NamedTuple):
    name: str
    operand: Any
    offset: int
    line: int
    opcode: int
    argument: int | None


_summaries: dict[int, tuple[Summary, object]] = {}  # by the id of the code, with a weak reference


def summary_of(code: CodeType) -> Summary:
    if found := _summaries.get(number := id(code)):
        return found[0]
    steps = _steps_in(code)
    summary = _Interpreter(code).run(steps, _fingerprint(code, steps))
    forget = _summaries.pop  # which must outlast this module's globals
    _summaries[number] = summary, weakref.ref(code, lambda _: forget(number, None))
    return summary


def literals_returned_by(code: CodeType) -> list[object]:
    """The one literal, if all that the code does is to return it, or else none."""
    first, *rest = _steps_in(code)
    is_literal = first.name in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
    is_returned = all(step.name == "RETURN_VALUE" for step in rest)
    return [first.operand] if is_literal and is_returned else []


def _steps_in(code: CodeType) -> list[_Step]:
    steps: list[_Step] = []
    # `dis` takes the repr of each constant, which is slow for a large one, and can fail.
    for each in dis.get_instructions(code.replace(co_consts=(None,) * len(code.co_consts))):
        name, line = each.opname, (each.positions and each.positions.lineno) or 0
        if name in _WITHOUT_EFFECT:
            continue
        if name == "STORE_NAME" and each.argval in _LAYOUT_NAMES:
            steps.pop()
        elif each.opcode in dis.hasconst:
            constant = code.co_consts[each.arg or 0]
            steps.append(_Step(name, constant, each.offset, line, each.opcode, each.arg))
        elif type(each.argval) is tuple:  # two in one, such as STORE_FAST_LOAD_FAST
            halves = name.replace("_BORROW", "").replace("FAST_", "FAST ").split()
            for half, variable in zip(halves, each.argval, strict=False):
                steps.append(_Step(half, variable, each.offset, line, dis.opmap[half], 0))
        else:
            operand = each.argval if each.opcode in _NAMED or each.opcode in _JUMPS else each.arg
            if name == "BINARY_OP" and each.argrepr == ITEM:
                name = "BINARY_SUBSCR"
            name = name.removesuffix("_BORROW")
            steps.append(_Step(name, operand, each.offset, line, each.opcode, each.arg))
    return steps


def _fingerprint(code: CodeType, steps: list[_Step]) -> str:
    offsets = [step.offset for step in steps]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    parts = [repr((counts, code.co_flags & _CALLING_FLAGS, code.co_varnames))]
    for step in steps:
        operand = bisect_left(offsets, step.operand) if step.opcode in _JUMPS else step.operand
        parts.append(f"{step.name} {_describe_constant(operand)}")
    for handler in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        start, end, target = (bisect_left(offsets, offset) for offset in handler[:3])
        if start < end:
            parts.append(f"try {start} {end} {target}")
    return digest_of("\n".join(parts))


def _describe_constant(value: Any) -> str:
    kind = type(value)
    if kind is CodeType:
        return summary_of(value).fingerprint
    if kind is tuple:
        return joined("tuple", map(_describe_constant, value))
    if kind is frozenset:
        return joined("frozenset", sorted(map(_describe_constant, value)))
    if kind is slice:
        return joined("slice", map(_describe_constant, (value.start, value.stop, value.step)))
    return describe_scalar(value)


class _Interpreter:
    """Runs one code object's instructions in order, once, on a stack of references."""

    def __init__(self, code: CodeType) -> None:
        self._code = code
        self._stack: list[Reference] = []
        self._aliases: dict[str, Reference] = {}  # what each local variable was last given
        self._reads: dict[Reference, None] = {}  # these are sets that keep their order
        self._changes: dict[tuple[Reference, Change], None] = {}
        self._imports: dict[Import, None] = {}
        self._assigned: dict[str, float] = {}
        self._names = set(code.co_names)
        self._kept_arguments: set[str] = set()
        names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        self._parameters = set(map(Reference, names))

    def run(self, steps: list[_Step], fingerprint: str) -> Summary:
        at_targets: dict[int, list[Reference]] = {}
        offsets = [step.offset for step in steps]
        for number, step in enumerate(steps):
            if number and steps[number - 1].name.startswith(_WITHOUT_NEXT):
                self._stack = at_targets.get(number, [])
            if step.opcode in _JUMPS:
                stack = self._stack.copy()
                _resize(stack, dis.stack_effect(step.opcode, step.argument, jump=True))
                at_targets[bisect_left(offsets, step.operand)] = stack
            if step.name == "IMPORT_NAME":
                level, names = steps[number - 2].operand, steps[number - 1].operand
                self._imports[Import(step.operand, level, names or ())] = None
            elif type(step.operand) is CodeType:
                self._include(summary_of(step.operand))
            self._execute(step)
        if Reference("self") in self._parameters:
            parameters = [each.variable for each in self._parameters]
            self._kept_arguments |= derived_attributes([step[:2] for step in steps], parameters)
        own = self._code.co_cellvars
        return Summary(
            fingerprint,
            tuple(self._reads),
            tuple(self._changes),
            tuple(self._imports),
            frozenset(self._names),
            frozenset(self._kept_arguments),
            frozenset(self._assigned).intersection(self._code.co_freevars),
            {name: line for name, line in self._assigned.items() if name in own},
        )

    def _include(self, nested: Summary) -> None:
        free = self._code.co_freevars
        reads = (each for each in nested.reads if each.is_global or each.variable in free)
        self._reads.update(dict.fromkeys(reads))
        self._changes.update(dict.fromkeys(nested.changes))
        self._imports.update(dict.fromkeys(nested.imports))
        self._names |= nested.names
        self._assigned.update(dict.fromkeys(nested.nonlocals, float("inf")))

    def _execute(self, step: _Step) -> None:
        self._note_changes(step)
        stack = self._stack
        if step.name == "SWAP":
            _resize(stack, 0, at_least=step.operand)
            stack[-1], stack[-step.operand] = stack[-step.operand], stack[-1]
            return
        is_text = step.name == "LOAD_CONST" and type(step.operand) is str
        if is_text and self._peek(2) in _READERS_OF_ATTRIBUTES:
            self._names.add(step.operand)
            self._note_read(self._peek(1).then(step.operand))
        result = self._result_of(step)
        effect = dis.stack_effect(step.opcode, step.argument, jump=False)
        if step.name == "CALL":  # Python 3.11 counts some of this for PRECALL
            effect = -step.operand - 1
        _resize(stack, effect, at_least=1)
        if not step.name.startswith(_WITHOUT_RESULT):
            count = max(effect, 1) if step.name == "LOAD_GLOBAL" else 1  # it may push a NULL too
            stack[-count:] = [result] * count
        self._note_read(result)

    def _note_read(self, reference: Reference) -> None:
        is_outer = reference.is_global or reference.variable in self._code.co_freevars
        if is_outer and ITEM not in reference.attributes:
            self._reads[reference] = None

    def _result_of(self, step: _Step) -> Reference:
        name = step.name
        if name in _LOADS_OF_GLOBALS:
            return Reference(step.operand, is_global=True)
        if name.startswith(_LOADS_OF_LOCALS):
            return self._aliases.get(step.operand) or Reference(step.operand)
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            return self._peek(1).then(step.operand)
        if name == "BINARY_SUBSCR":
            return self._peek(2).then(ITEM)
        if name == "CALL" and step.operand == 1 and self._peek(2) == _TYPE:
            return self._peek(1).then("__class__")
        return self._peek(step.operand) if name == "COPY" else _UNKNOWN

    def _note_changes(self, step: _Step) -> None:
        name, operand, top = step.name, step.operand, self._peek(1)
        if name in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            self._changes[Reference(operand, is_global=True), Change.ASSIGNMENT] = None
        elif name in ("STORE_ATTR", "DELETE_ATTR"):
            self._changes[top.then(operand), Change.ASSIGNMENT] = None
            if top == Reference("self") and self._peek(2) in self._parameters:
                self._kept_arguments.add(operand)
        elif name in _ITEM_CHANGES:
            self._changes[self._peek(_ITEM_CHANGES[name]), Change.ITEM] = None
        elif name in ("LOAD_ATTR", "LOAD_METHOD") and operand in _MUTATING_METHODS:
            self._changes[top, Change.METHOD] = None
        elif name in ("STORE_DEREF", "DELETE_DEREF"):
            self._assigned[operand] = max(self._assigned.get(operand, 0), step.line)
        elif name == "STORE_FAST":
            self._aliases[operand] = top
        elif name == "CALL" and operand:
            callees = self._peek(operand + 1), self._peek(operand + 2)  # the other is a NULL
            if any(
                (each.variable, *each.attributes)[-1] in _MUTATING_FUNCTIONS for each in callees
            ):
                self._changes[self._peek(operand), Change.ITEM] = None

    def _peek(self, depth: int) -> Reference:
        return self._stack[-depth] if depth <= len(self._stack) else _UNKNOWN


def _resize(stack: list[Reference], effect: int, at_least: int = 0) -> None:
    """Push unknown values or pop some. It may run short, as an exception's handler starts empty."""
    if effect < 0:
        del stack[effect:]
    stack += [_UNKNOWN] * effect
    stack[:0] = [_UNKNOWN] * (at_least - len(stack))
