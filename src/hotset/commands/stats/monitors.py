"""The clients that have sent MONITOR, and the line that they get for each command."""

import threading
import time
from collections.abc import Sequence

from hotset.commands.dispatch.client import Client, Limits
from hotset.commands.dispatch.results import Status
from hotset.commands.services.pushes import push
from hotset.commands.stats.slowlog import LONGEST_WORD, shortened

_LONGEST_LINE = 1024**2  # shared among a command's words: some milliseconds of work
_PIECE = 512
_ESCAPES = {byte: chr(byte) if 32 <= byte < 127 else f"\\x{byte:02x}" for byte in range(256)} | {
    byte: f"\\{letter}" for byte, letter in zip(b'"\\\n\r\t\a\b', '"\\nrtab', strict=True)
}


class Monitors:
    """Any thread may call it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._clients: tuple[Client, ...] = ()
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._clients)

    def set_monitoring(self, client: Client, is_on: bool) -> None:
        with self._lock:
            others = [each for each in self._clients if each is not client]
            self._clients = (*others, client) if is_on else tuple(others)
            client.is_monitor = is_on
            self._limits.is_monitored = bool(self._clients)

    def announce(self, words: Sequence[bytes], database: int, address: str) -> None:
        longest = max(_LONGEST_LINE // len(words), LONGEST_WORD)
        quoted = '" "'.join(_escaped(shortened(word, longest)) for word in words)
        origin = "".join(c if c.isprintable() else "?" for c in address)
        push(self._clients, Status(f'{time.time():.6f} [{database} {origin}] "{quoted}"'))


def _escaped(word: bytes) -> str:
    """In pieces, because `str.translate` reallocates its whole result for each escape."""
    text, starts = word.decode("latin-1"), range(0, len(word), _PIECE)
    return "".join([text[start : start + _PIECE].translate(_ESCAPES) for start in starts])
