"""The promises that this process has given not to expel other nodes. They outlast its ids."""

import asyncio
import time


class Promises:
    def __init__(self) -> None:
        self._ends: dict[str, float] = {}  # by the other node's id

    def give(self, node: str, seconds: float) -> None:
        now = time.monotonic()
        self._ends = {each: end for each, end in self._ends.items() if end > now}
        self._ends[node] = now + seconds

    def protect(self, node: str) -> bool:
        return time.monotonic() < self._ends.get(node, 0)

    async def wait_out(self) -> None:
        """Afterwards no other node serves on a promise of this one's."""
        while (seconds := max(self._ends.values(), default=0) - time.monotonic()) > 0:
            await asyncio.sleep(seconds)
