"""Threads for what an event loop cannot do without blocking, such as redis-py's connecting.

They are not the loop's own, which the application may have filled with calls that wait for these.
"""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from time import monotonic
from types import TracebackType
from typing import Any, TypeVar

from hotset.caches.loading.thread_pool import ThreadPool
from hotset.errors import CacheUnavailable

T = TypeVar("T")

_THREADS = 16

_Outcome = tuple[object, tuple[BaseException, TracebackType | None] | None]


class Workers:
    def __init__(self, name: str, timeout: float) -> None:
        self._name, self._timeout = name, timeout
        self._pool = ThreadPool("hotset-remote", _THREADS)
        self._failed_at = 0.0
        self._shared: dict[Hashable, _SharedCall] = {}

    def __del__(self) -> None:
        self._pool.dismiss()

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        """A call that is cancelled while it waits for a thread is not made."""
        ended, errors = asyncio.get_running_loop().create_future(), list[BaseException]()
        job = partial(copy_context().run, _call, partial(function, *arguments), ended, errors)
        self._submit(job)
        result: T = await ended
        if errors:  # In the future it would be part of a reference cycle, through its traceback.
            raise errors.pop()
        return result

    async def run_once(
        self, function: Callable[..., T], *arguments: Hashable, may_join_late: bool
    ) -> T:
        """Make one call for all of a loop's tasks that ask for it together.

        A task shares a call that has yet to begin, or if it `may_join_late`, has yet to end.
        """
        loop = asyncio.get_running_loop()
        key = loop, function, arguments
        if (call := self._shared.get(key)) is None or not call.may_be_joined:
            call = _SharedCall(loop, partial(self._shared.pop, key, None))
            job = partial(call.run, partial(function, *arguments), may_join_late)
            self._submit(partial(copy_context().run, job))
            self._shared[key] = call  # last, so that nobody joins a call that is never made
        call.waiters.append(ended := loop.create_future())
        result: T
        result, failure = await ended
        if failure:  # with the call's own traceback, or that would grow with every task
            raise failure[0].with_traceback(failure[1])
        return result

    def _submit(self, job: Callable[[], object]) -> None:
        if not self._pool.submit(job, may_queue=True):
            raise RuntimeError("cannot start a thread to wait for the server")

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


class _SharedCall:
    """`forget` takes it out of those that tasks can find."""

    def __init__(self, loop: asyncio.AbstractEventLoop, forget: Callable[[], object]) -> None:
        self.may_be_joined = True
        self.waiters: list[asyncio.Future[Any]] = []
        self._loop, self._forget = loop, forget

    def run(self, function: Callable[[], object], may_join_late: bool) -> None:
        self.may_be_joined = may_join_late
        try:
            self._end((function(), None))
        except BaseException as error:
            self._end((None, (error, error.__traceback__)))

    def _end(self, outcome: _Outcome) -> None:
        self.may_be_joined = False
        try:
            self._loop.call_soon_threadsafe(self._answer, outcome)
        except RuntimeError:  # the loop is closed
            self._forget()

    def _answer(self, outcome: _Outcome) -> None:
        for waiter in self.waiters:
            _set_result(waiter, outcome)
        self.waiters.clear()
        self._forget()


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
