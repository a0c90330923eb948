"""Lets one piece of code serve both a thread and an event loop.

Whatever talks to the servers is a coroutine that is given a `Transport`. On an event loop that is
the multiplexer, and the coroutine is awaited. In a thread it is one that blocks, so the coroutine
is never suspended, and `complete` runs it to its end with no loop.
"""

from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeAlias, TypeVar

from hotset.caches.remote.network.dialects import Words

T = TypeVar("T")

# Runs commands in a pipeline and gives their replies, as `Servers.run_all` does.
Transport: TypeAlias = Callable[[Sequence[Words]], Awaitable[list[Any]]]


async def run(via: Transport, *words: bytes | str | int) -> Any:
    return (await via([words]))[0]


def complete(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("only an event loop's transport suspends its caller")
