"""What type checkers see of `cached` and of a memoized function.

A decorator's type cannot tell a method from a static method, so binding is worked out from the
first parameter. mypy and pyright each need that spelled differently:

- pyright compares the first parameter's type with the instance, and so picks the right overload of
  `__get__`. But it skips `__get__` when it matches a class with a Protocol, so a method has a type
  of its own there, whose `__call__` takes anything.
- mypy can make that comparison only by losing a generic method's type variables, and gives `Any`
  if two overloads fit a signature that contains `Any`. So there a member of a class may be called
  either with its first parameter or without.

`tests/caches/memoize/test_typing.py` runs both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, overload

if TYPE_CHECKING:  # slow to import
    from hotset.caches.base import BaseCache
    from hotset.caches.stats import CacheInfo, FunctionStats

MYPY = False  # mypy takes this name to be true

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
S = TypeVar("S")
S_contra = TypeVar("S_contra", contravariant=True)
Property = TypeVar("Property", bound=property)


class _Attributes(Protocol):
    __name__: str

    @property
    def cache(self) -> BaseCache[Any, Any]: ...
    def cache_info(self) -> CacheInfo: ...
    def cache_clear(self) -> None: ...
    def stats(self) -> FunctionStats: ...


class CachedFunction(_Attributes, Protocol[P, R_co]):
    """A memoized function."""

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...

    if not MYPY:
        # A static method that takes anything, a class method, a method on its instance, the rest.
        @overload
        def __get__(
            self: _TakesFirst[object, ..., Any], instance: object, owner: type, /
        ) -> CachedFunction[P, R_co]: ...
        @overload
        def __get__(
            self: _TakesFirst[type[S], Q, R], instance: S | None, owner: type[S], /
        ) -> CachedFunction[Q, R]: ...
        @overload
        def __get__(
            self: _TakesFirst[S, Q, R], instance: S, owner: type[S], /
        ) -> CachedFunction[Q, R]: ...
        @overload
        def __get__(self, instance: object, owner: type | None = None, /) -> Self: ...
    else:
        # Read from a class, then from an instance, then with no parameter to bind. On an instance
        # the first parameter's type is dropped, since an override's `self` is a narrower one.
        @overload
        def __get__(
            self: CachedFunction[Concatenate[Any, Q], R], instance: None, owner: type, /
        ) -> CachedMember[Q, P, R]: ...
        @overload
        def __get__(
            self: CachedFunction[Concatenate[Any, Q], R], instance: object, owner: type, /
        ) -> CachedMember[Q, Concatenate[Any, Q], R]: ...
        @overload
        def __get__(
            self: CachedFunction[[], R], instance: object, owner: type, /
        ) -> CachedFunction[P, R]: ...


class CachedMember(_Attributes, Protocol[Q, P, R_co]):
    """For mypy, one that was read from a class or an instance. It takes Q if bound, or else P."""

    @property
    def __wrapped__(self) -> Callable[..., R_co]: ...
    @overload
    def __call__(self, *args: Q.args, **kwargs: Q.kwargs) -> R_co: ...
    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    @overload
    def invalidate(self, *args: Q.args, **kwargs: Q.kwargs) -> bool: ...
    @overload
    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...


class CachedMethod(_Attributes, Protocol[P, R_co]):
    """For pyright, one whose first parameter is named `self`. P is the others."""

    @property
    def __wrapped__(self) -> Callable[..., R_co]: ...
    def __call__(self, *args: Any, **kwargs: Any) -> R_co: ...
    def invalidate(self, *args: Any, **kwargs: Any) -> bool: ...
    @overload
    def __get__(
        self, instance: None, owner: type, /
    ) -> CachedFunction[Concatenate[Any, P], R_co]: ...
    @overload
    def __get__(
        self, instance: object, owner: type | None = None, /
    ) -> CachedFunction[P, R_co]: ...


class _TakesFirst(Protocol[S_contra, P, R_co]):
    def __call__(self, first: S_contra, /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class Method(Protocol[P, R_co]):
    def __call__(_, /, self: Any, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class Decorator(Protocol):
    """What `cached` returns when it is given options."""

    if MYPY:

        def __call__(self, function: Callable[P, R], /) -> CachedFunction[P, R]: ...
    else:

        @overload
        def __call__(self, function: Property, /) -> Property: ...
        @overload
        def __call__(self, function: Method[P, R], /) -> CachedMethod[P, R]: ...
        @overload
        def __call__(self, function: Callable[P, R], /) -> CachedFunction[P, R]: ...
