"""What the server notes about requests: their timings, the slow ones, and the monitors' feed."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from hotset.commands.dispatch.results import Status
from hotset.commands.dispatch.table import ADMIN, SECRET, Command, every_command
from hotset.commands.services.pushes import push
from hotset.commands.stats.timings import Timings

if TYPE_CHECKING:
    from hotset.commands.dispatch.client import Client
    from hotset.commands.host import Host

_REDACTED = b"(redacted)"
_PASSWORD_SETTINGS = (b"password", b"peer-password", b"masterauth", b"requirepass")
# These bound a slow log's memory, as in Redis.
_MOST_WORDS = 32
_LONGEST_WORD = 128
_LONGEST_LINE = 1024**2  # for monitors, shared among a command's words: some milliseconds of work
_PIECE = 512
_ESCAPES = {byte: chr(byte) if 32 <= byte < 127 else f"\\x{byte:02x}" for byte in range(256)} | {
    byte: f"\\{letter}" for byte, letter in zip(b'"\\\n\r\t\a\b', '"\\nrtab', strict=True)
}


class SlowEntry(NamedTuple):
    id: int
    unix_time: int
    microseconds: int
    words: list[bytes]
    address: str
    name: str


class Observer:
    """Any thread may call it."""

    def __init__(self, host: "Host") -> None:
        self._host = host
        self.commands = Timings([command.label for command in every_command()])
        self._slow: deque[SlowEntry] = deque()
        self._slow_ids = itertools.count()
        self._monitors: tuple[Client, ...] = ()
        self._lock = threading.Lock()

    def saw(self, client: "Client", command: Command, words: list[bytes], nanoseconds: int) -> None:
        """A command has run that was slow, or that monitors want."""
        words = self._without_secrets(words) if SECRET in command.flags else words
        if nanoseconds >= client.limits.slow_nanoseconds:
            self.log_slow(words, nanoseconds, client.peer.address, client.peer.name)
        if ADMIN not in command.flags and command.name != "MONITOR":
            self.announce(words, client.db.number, client.peer.address)

    def _without_secrets(self, words: list[bytes]) -> list[bytes]:
        """A password may be anywhere in a mistyped command, so only what is known stays."""
        if words[0].lower() != b"config":
            kept = 2 if words[0].lower() == b"hello" and words[1:2] in ([b"2"], [b"3"]) else 1
            return words[:kept] + [_REDACTED] * len(words[kept:])
        names = {name.encode() for name in self._host.configuration()}
        shown = words[:2]
        for name, value in itertools.zip_longest(words[2::2], words[3::2]):
            is_known = name.lower() in names
            is_open = is_known and name.lower() not in _PASSWORD_SETTINGS and len(words) % 2 == 0
            shown += [name if is_known else _REDACTED, value if is_open else _REDACTED]
        return shown[: len(words)]

    # The slow log

    def log_slow(self, words: list[bytes], nanoseconds: int, address: str, name: str = "") -> None:
        shown = [_shortened(word) for word in words[:_MOST_WORDS]]
        if len(words) > _MOST_WORDS:
            shown[-1] = b"... (%d more arguments)" % (len(words) - _MOST_WORDS + 1)
        with self._lock:
            number, microseconds = next(self._slow_ids), nanoseconds // 1000
            self._slow.appendleft(
                SlowEntry(number, int(time.time()), microseconds, shown, address, name)
            )

    def slow_entries(self) -> list[SlowEntry]:
        """The newest first."""
        with self._lock:
            return list(self._slow)

    def limit_slow_log(self, length: int) -> None:
        with self._lock:
            self._slow = deque(itertools.islice(self._slow, length), length)

    def clear_slow_log(self) -> None:
        with self._lock:
            self._slow.clear()

    # Monitors

    def set_monitoring(self, client: "Client", is_on: bool) -> None:
        with self._lock:
            others = [each for each in self._monitors if each is not client]
            self._monitors = (*others, client) if is_on else tuple(others)
            client.is_monitor = is_on
            self._host.limits.is_monitored = bool(self._monitors)

    def announce(self, words: Sequence[bytes], database: int, address: str) -> None:
        if self._monitors:
            longest = max(_LONGEST_LINE // len(words), _LONGEST_WORD)
            quoted = '" "'.join(_escaped(_shortened(word, longest)) for word in words)
            origin = "".join(c if c.isprintable() else "?" for c in address)
            line = Status(f'{time.time():.6f} [{database} {origin}] "{quoted}"')
            push(self._monitors, line)


def _escaped(word: bytes) -> str:
    """In pieces, because `str.translate` reallocates its whole result for each escape."""
    text, starts = word.decode("latin-1"), range(0, len(word), _PIECE)
    return "".join([text[start : start + _PIECE].translate(_ESCAPES) for start in starts])


def _shortened(word: bytes, longest: int = _LONGEST_WORD) -> bytes:
    if len(word) <= longest:
        return word
    return b"%b... (%d more bytes)" % (word[:longest], len(word) - longest)
