"""Threads that wait for servers on behalf of event loops.

They are not the loop's own, which the application may have filled with calls that wait for these.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from time import monotonic
from typing import TypeVar

from hotset.errors import CacheUnavailable

T = TypeVar("T")

_THREADS = 16


class Workers:
    def __init__(self, name: str, timeout: float) -> None:
        self._name, self._timeout = name, timeout
        self._pool = ThreadPoolExecutor(_THREADS, "hotset-remote")
        self._failed_at = 0.0

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._pool, copy_context().run, function, *arguments)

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
