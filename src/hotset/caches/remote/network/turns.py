"""Limits how many greenlets are in a command at once.

Each takes a connection, and greenlets are so cheap that a burst of them would use up the process's
descriptors or the server's clients. Threads are too few for that, and never wait here. So no signal
handler can leave the semaphore taken in a program without greenlets.
"""

import threading
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any, TypeVar

from hotset.caches.loading.patching import are_threads_greenlets
from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.servers import Servers
from hotset.errors import CacheUnavailable

T = TypeVar("T")

_MOST_GREENLETS = 64


class Turns:
    def __init__(self, servers: Servers, name: str, timeout: float) -> None:
        self._servers, self._name, self._timeout = servers, name, timeout
        self._free = threading.Semaphore(_MOST_GREENLETS) if are_threads_greenlets() else None
        self._failed_at = 0.0

    def run_all(self, commands: Sequence[Words]) -> list[Any]:
        return self._in_turn(self._servers.run_all, commands)

    def detect(self) -> None:
        """Find out what is behind the URL, so that `Servers.node_of` takes no connection."""
        if not self._servers.is_detected:
            self._in_turn(self._servers.detect)

    def _in_turn(self, function: Callable[..., T], *arguments: object) -> T:
        """A call that has waited out its timeout behind others that failed is not made."""
        if self._free is None:
            return function(*arguments)
        asked_at = monotonic()
        with self._free:
            if self._failed_at > asked_at and monotonic() - asked_at > self._timeout:
                raise CacheUnavailable(f"{self._name} is unavailable: earlier calls timed out")
            try:
                return function(*arguments)
            except CacheUnavailable:
                self._failed_at = monotonic()
                raise
