"""Shows the commands that have run to the slow log and to monitors, without their passwords."""

import itertools
from collections.abc import Iterable

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.table import ADMIN, SECRET, Command, Flag
from hotset.commands.stats.monitors import Monitors
from hotset.commands.stats.slowlog import SlowLog

_REDACTED = b"(redacted)"
_PASSWORD_SETTINGS = (b"password", b"peer-password", b"masterauth", b"requirepass")


class Observer:
    def __init__(self, slow_log: SlowLog, monitors: Monitors, settings: Iterable[str]) -> None:
        """`settings` are the names that CONFIG knows."""
        self._slow_log, self._monitors = slow_log, monitors
        self._settings = {name.encode() for name in settings}

    def observe(
        self, client: Client, command: Command, words: list[bytes], nanoseconds: int
    ) -> None:
        """For any thread, after a command that was slow or that monitors want."""
        peer, flags = client.peer, command.flags
        words = self._without_secrets(words) if SECRET in flags else words
        if nanoseconds >= client.limits.slow_nanoseconds and Flag.SKIP_SLOWLOG not in flags:
            self._slow_log.add(peer.request_line or words, nanoseconds, peer.address, peer.name)
        if self._monitors and ADMIN not in flags:
            words = command.as_redis(words) if command.as_redis else words
            self._monitors.announce(words, client.db.number, peer.address)

    def _without_secrets(self, words: list[bytes]) -> list[bytes]:
        """A password may be anywhere in a mistyped command, so only what is known stays."""
        if words[0].lower() != b"config":
            kept = 2 if words[0].lower() == b"hello" and words[1:2] in ([b"2"], [b"3"]) else 1
            return words[:kept] + [_REDACTED] * len(words[kept:])
        shown = words[:2]
        for name, value in itertools.zip_longest(words[2::2], words[3::2]):
            is_known = name.lower() in self._settings
            is_open = is_known and name.lower() not in _PASSWORD_SETTINGS and len(words) % 2 == 0
            shown += [name if is_known else _REDACTED, value if is_open else _REDACTED]
        return shown[: len(words)]
