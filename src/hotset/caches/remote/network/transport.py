"""Lets one piece of code serve both a thread and an event loop.

Whatever talks to the servers is a coroutine that is given a `Transport`. On an event loop that is
the multiplexer, and the coroutine is awaited. In a thread it is one that blocks, so the coroutine
is never suspended, and `loading.coroutines.complete` runs it to its end with no loop.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeAlias

from hotset.caches.remote.network.dialects import Words

# Runs commands in a pipeline and gives their replies, as `Servers.run_all` does.
Transport: TypeAlias = Callable[[Sequence[Words]], Awaitable[list[Any]]]


async def run(via: Transport, *words: bytes | str | int) -> Any:
    return (await via([words]))[0]
