"""What kind of function is being memoized, and which argument goes to which parameter.

`inspect` is slow to import. So an ordinary function is read from its code object, and `inspect` is
imported only for other callables, or for `*args`, `**kwargs`, and `/` or `*` in a signature.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import inspect

Function = Callable[..., Any]

NO_DEFAULT = object()

# A code object's flags, which `inspect` has as CO_VARARGS and so on.
_VARARGS, _VARKEYWORDS = 0x04, 0x08
_GENERATOR, _COROUTINE, _ASYNC_GENERATOR = 0x20, 0x80, 0x200


class Parameter:
    """`kind` is the name of one of `inspect`'s kinds of parameter."""

    def __init__(self, name: str, default: object, kind: str = "POSITIONAL_OR_KEYWORD") -> None:
        self.name, self.default, self.kind = name, default, kind


class ArgumentBinder:
    """Puts a call's arguments in the order of the parameters, with the defaults filled in.

    A decorator may take other arguments than the function that it says it wraps. So that function's
    parameters are used only with `follow_wrapped`.
    """

    def __init__(self, function: Function, *, follow_wrapped: bool = False) -> None:
        self._function, self._follows_wrapped = function, follow_wrapped
        self._signature: inspect.Signature | None = None  # until a call needs it
        self.parameters = parameters_of(function, follow_wrapped=follow_wrapped)
        kinds = {each.kind for each in self.parameters}
        self.is_all_positional = kinds <= {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
        self._is_simple = kinds <= {"POSITIONAL_OR_KEYWORD"}
        self._positions = {each.name: n for n, each in enumerate(self.parameters)}
        self._defaults = [each.default for each in self.parameters]

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        """Return a value for each parameter, or raise TypeError as the call itself would."""
        if self._is_simple and len(args) <= len(self._defaults):
            values = [*args, *self._defaults[len(args) :]]
            for name, value in kwargs.items():
                if self._positions.get(name, -1) < len(args):
                    break
                values[self._positions[name]] = value
            else:
                if not any(value is NO_DEFAULT for value in values):
                    return values
        bound = self._inspected().bind(*args, **kwargs)
        bound.apply_defaults()
        return list(bound.arguments.values())

    def bind_without(
        self, omitted: frozenset[str], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> list[list[Any]]:
        """Like `bind`, for a caller who need not give some parameters, whose values become None.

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
            readings[-1].apply_defaults()
        except TypeError:
            if not readings:
                raise
        return [[each.arguments.get(name) for name in whole.parameters] for each in readings]

    def _inspected(self) -> inspect.Signature:
        if self._signature is None:
            self._signature = _signature_of(self._function, follow_wrapped=self._follows_wrapped)
        return self._signature


def parameters_of(function: Function, *, follow_wrapped: bool) -> list[Parameter]:
    if _is_ordinary(function):
        code, defaults = function.__code__, function.__defaults__ or ()
        is_variadic = code.co_flags & (_VARARGS | _VARKEYWORDS)
        if not (is_variadic or code.co_posonlyargcount or code.co_kwonlyargcount):
            required = [NO_DEFAULT] * (code.co_argcount - len(defaults))
            names = code.co_varnames[: code.co_argcount]
            return list(map(Parameter, names, [*required, *defaults]))
    signature = _signature_of(function, follow_wrapped=follow_wrapped)
    return [
        Parameter(name, NO_DEFAULT if each.default is each.empty else each.default, each.kind.name)
        for name, each in signature.parameters.items()
    ]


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

    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # some built-in functions have none
        return inspect.signature(lambda *args, **kwargs: None)
