"""Threads that wait for servers on behalf of event loops.

They are not the loop's own, which the application may have filled with calls that wait for these.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from hotset.caches.loading.thread_pool import ThreadPool
from hotset.errors import CacheUnavailable

T = TypeVar("T")

_THREADS = 16


class Workers:
    def __init__(self, name: str, timeout: float) -> None:
        self._name, self._timeout = name, timeout
        self._pool = ThreadPool("hotset-remote", _THREADS)
        self._failed_at = 0.0

    def __del__(self) -> None:
        self._pool.dismiss()

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        """A call that is cancelled while it waits for a thread is not made."""
        ended, errors = asyncio.get_running_loop().create_future(), list[BaseException]()
        job = partial(copy_context().run, _call, partial(function, *arguments), ended, errors)
        if not self._pool.submit(job, may_queue=True):
            raise RuntimeError("cannot start a thread to wait for the server")
        result: T = await ended
        if errors:  # In the future it would be part of a reference cycle, through its traceback.
            raise errors.pop()
        return result

    async def run_in_time(self, function: Callable[..., T], *arguments: object) -> T:
        """A call that has waited out its timeout behind others that failed is not made."""
        asked_at = monotonic()

        def attempt() -> T:
            if self._failed_at > asked_at and monotonic() - asked_at > self._timeout:
                raise CacheUnavailable(f"{self._name} is unavailable: earlier calls timed out")
            try:
                return function(*arguments)
            except CacheUnavailable:
                self._failed_at = monotonic()
                raise

        return await self.run(attempt)


def _call(
    function: Callable[[], object], ended: asyncio.Future[Any], errors: list[BaseException]
) -> None:
    if ended.cancelled():
        return
    result = None
    try:
        result = function()
    except BaseException as error:
        errors.append(error)
    with suppress(RuntimeError):  # the loop is closed
        ended.get_loop().call_soon_threadsafe(_set_result, ended, result)


def _set_result(future: asyncio.Future[Any], result: object) -> None:
    if not future.cancelled():
        future.set_result(result)
