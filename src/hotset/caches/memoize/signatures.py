"""What kind of function is being memoized, and which argument goes to which parameter.

`inspect` is slow to import. So an ordinary function is read from its code object, and `inspect` is
imported only for other callables, and for errors. Annotations are never evaluated, since they may
name what is not yet defined.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import inspect

Function = Callable[..., Any]
Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

NO_DEFAULT = object()

# A code object's flags, which `inspect` has as CO_VARARGS and so on.
_VARARGS, _VARKEYWORDS = 0x04, 0x08
_GENERATOR, _COROUTINE, _ASYNC_GENERATOR = 0x20, 0x80, 0x200
_TAKING_KEYWORDS = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


class Parameter:
    """`kind` is the name of one of `inspect`'s kinds of parameter."""

    def __init__(self, name: str, default: object, kind: str = "POSITIONAL_OR_KEYWORD") -> None:
        self.name, self.default, self.kind = name, default, kind


class Signature:
    """A function's parameters, and what only an error or an invalidation needs to know of a call.

    A decorator may take other arguments than the function that it says it wraps. So that function's
    parameters are used only with `follow_wrapped`.
    """

    def __init__(self, function: Function, *, follow_wrapped: bool = False) -> None:
        self._function, self._follows_wrapped = function, follow_wrapped
        self._signature: inspect.Signature | None = None  # until a call needs it
        self.parameters = parameters_of(function, follow_wrapped=follow_wrapped)
        self._name_by_kind = {each.kind: each.name for each in self.parameters}
        self.is_variadic = any(kind.startswith("VAR_") for kind in self._name_by_kind)

    def name_arguments(self, args: Arguments, kwargs: Keywords) -> list[tuple[str, object]]:
        """Each argument of a call that fits, with the name of the parameter that takes it."""
        by_position = [each.name for each in self.parameters if each.kind.startswith("POSITIONAL")]
        by_position += [self._name_by_kind.get("VAR_POSITIONAL", "")] * len(args)
        by_keyword = {each.name for each in self.parameters if each.kind in _TAKING_KEYWORDS}
        others = self._name_by_kind.get("VAR_KEYWORD", "")
        return [
            *zip(by_position, args, strict=False),
            *((name if name in by_keyword else others, value) for name, value in kwargs.items()),
        ]

    def misfit(self, args: Arguments, kwargs: Keywords) -> str:
        """Say what is wrong with a call that does not fit."""
        try:
            self._inspected().bind(*args, **kwargs)
        except TypeError as error:
            return str(error)
        return "its arguments do not fit its parameters"

    def completions(
        self, omitted: frozenset[str], args: Arguments, kwargs: Keywords
    ) -> list[tuple[Arguments, Keywords]]:
        """Whole calls, for a caller who need not give some parameters.

        Positional arguments can then be read in two ways: with those parameters in their places,
        or without them. Return each reading that fits, or raise TypeError if neither does.
        """
        whole, readings = self._inspected(), []
        needed = [each for name, each in whole.parameters.items() if name not in omitted]
        keywords = {name: value for name, value in kwargs.items() if name not in omitted}
        with suppress(TypeError):
            in_place = whole.bind_partial(*args, **keywords)
            in_place.apply_defaults()
            if all(each.name in in_place.arguments for each in needed):
                readings.append(in_place)
        try:
            readings.append(whole.replace(parameters=needed).bind(*args, **keywords))
        except TypeError:
            if not readings:
                raise
        variadic = [name for kind, name in self._name_by_kind.items() if kind.startswith("VAR_")]
        calls, named_omitted = [], omitted.difference(variadic)
        for reading in readings:
            call = whole.bind_partial()
            call.arguments.update(dict.fromkeys(named_omitted) | reading.arguments)
            call.apply_defaults()
            calls.append((call.args, call.kwargs))
        return calls

    def _inspected(self) -> inspect.Signature:
        if self._signature is None:
            self._signature = _signature_of(self._function, follow_wrapped=self._follows_wrapped)
        return self._signature


def parameters_of(function: Function, *, follow_wrapped: bool) -> list[Parameter]:
    overrides = {"__signature__", "__wrapped__"} if follow_wrapped else {"__signature__"}
    if type(function) is FunctionType and overrides.isdisjoint(vars(function)):
        return _parameters_in_code(function)
    signature = _signature_of(function, follow_wrapped=follow_wrapped)
    return [
        Parameter(name, NO_DEFAULT if each.default is each.empty else each.default, each.kind.name)
        for name, each in signature.parameters.items()
    ]


def _parameters_in_code(function: FunctionType) -> list[Parameter]:
    """The code names the positional ones, the keyword-only ones, `*args` and then `**kwargs`."""
    code, keyword_defaults = function.__code__, function.__kwdefaults__ or {}
    names, count = iter(code.co_varnames), code.co_argcount
    defaults = [*[NO_DEFAULT] * count, *(function.__defaults__ or ())][-count:] if count else []
    parameters = [Parameter(next(names), default) for default in defaults]
    for parameter in parameters[: code.co_posonlyargcount]:
        parameter.kind = "POSITIONAL_ONLY"
    keyword_only = [next(names) for _ in range(code.co_kwonlyargcount)]
    if code.co_flags & _VARARGS:
        parameters.append(Parameter(next(names), NO_DEFAULT, "VAR_POSITIONAL"))
    for name in keyword_only:
        parameters.append(Parameter(name, keyword_defaults.get(name, NO_DEFAULT), "KEYWORD_ONLY"))
    if code.co_flags & _VARKEYWORDS:
        parameters.append(Parameter(next(names), NO_DEFAULT, "VAR_KEYWORD"))
    return parameters


def is_async(function: Function) -> bool:
    """Whether calling it gives a coroutine."""
    if _is_ordinary(function):
        return bool(function.__code__.co_flags & _COROUTINE)
    from inspect import iscoroutinefunction

    return iscoroutinefunction(function) or iscoroutinefunction(type(function).__call__)


def is_generator(function: Function) -> bool:
    """Whether calling it gives a generator, plain or asynchronous."""
    if _is_ordinary(function):
        return bool(function.__code__.co_flags & (_GENERATOR | _ASYNC_GENERATOR))
    from inspect import isasyncgenfunction, isgeneratorfunction

    return isgeneratorfunction(function) or isasyncgenfunction(function)


def _is_ordinary(function: Function) -> bool:
    """Whether its code says everything: it has no attribute such as `__wrapped__` to say more."""
    return type(function) is FunctionType and not vars(function)


def _signature_of(function: Function, *, follow_wrapped: bool) -> inspect.Signature:
    import inspect

    options: dict[str, Any] = {"follow_wrapped": follow_wrapped}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.STRING
    try:
        return inspect.signature(function, **options)
    except (TypeError, ValueError):  # some built-in functions have none
        return inspect.signature(lambda *args, **kwargs: None)
