"""Lets tasks wait until something may have changed."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress


class Wakeup:
    def __init__(self) -> None:
        self._event = asyncio.Event()

    def send(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._event.wait()

    async def wait_until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Return whether the condition held in time."""
        limit = time.monotonic() + seconds
        while not condition():
            if (left := limit - time.monotonic()) <= 0:
                return False
            await self.wait(left)
        return True
