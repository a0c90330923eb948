"""The connection to one server through which the near cache is filled and invalidated.

The link turns on client tracking, so the server pushes an invalidation when a key that was read
through it changes. A near entry is used only while both of these hold:

1. The link is known to be alive: a request sent in the last `TRUST_SECONDS` got its reply. Replies
   and invalidations share the connection, so a reply also proves that every invalidation from
   before its request has been seen.
2. The socket was polled in the last `POLL_SECONDS`, and held no invalidation.

There is no background thread. Callers poll the socket themselves, so a busy GIL cannot delay an
invalidation. Reading through another connection, or using a link again after a failure, would
lose invalidations. So any failure closes the link for good, and empties the near cache. Since a
second exception can land in the clause that handles the first, a link also counts as out of step
from before it reads a message until after it has applied it.
"""

import threading
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

import redis

from hotset.caches.loading.interruptions import call_if_free
from hotset.caches.remote.network.dialects import Dialect, Words
from hotset.caches.remote.network.pool import FAILURES, reraise_interruption_behind

# How long a reply shows that the link is alive. The next read after that goes to the server.
TRUST_SECONDS = 1.0
# Hits poll the socket this often. A poll costs several hits, and a round trip takes longer.
POLL_SECONDS = 0.00005
_LOCK_SECONDS = 0.001  # to wait for another thread's poll, before asking the server instead
_MOST_INVALIDATIONS = 10_000  # to read in one poll; past that, a new link is quicker


def read_commands(names: Sequence[bytes]) -> list[Words]:
    return [(verb, name) for name in names for verb in ("GETTYPED", "PTTL")]


class Link:
    """A tracking connection. `read` and `close` need its lock, and `poll` takes it."""

    def __init__(
        self,
        connection: Any,
        dialect: Dialect,
        on_invalidation: Callable[[list[bytes] | None], None],
    ) -> None:
        self.lock = threading.Lock()
        self.has_failed = False
        self.fresh_until = 0.0  # entries that came through it need no poll before this
        self._connection, self._on_invalidation = connection, on_invalidation
        self._trusted_until = 0.0
        self._dialect, self._is_open, self._is_in_step = dialect, False, True

    def poll(self, *, may_wait: bool) -> bool:
        """Apply any invalidations, and return whether the link's entries may be used."""
        if (now := monotonic()) > self._trusted_until:
            return False
        # The lock's holder may have read an invalidation that it has not yet applied.
        seconds = _LOCK_SECONDS if may_wait else 0
        return bool(call_if_free(self.lock, seconds, lambda: self._drain(now, may_wait)))

    def _drain(self, now: float, may_wait: bool) -> bool:
        try:
            for _ in range(_MOST_INVALIDATIONS if self._is_in_step and not self.has_failed else 0):
                if not self._connection.can_read(0):
                    self._mark_fresh(now)
                    return True
                if not may_wait:  # for the rest of a message
                    return False
                self._is_in_step = False
                self._on_push(self._connection.read_response(push_request=True))
                self._is_in_step = True
            self.close()
        except BaseException as error:
            self.close()
            if not isinstance(error, FAILURES):
                raise
            reraise_interruption_behind(error)
        return False

    def read(self, names: Sequence[bytes]) -> list[tuple[Any, int]]:
        """Read each key's value and PTTL. Any failure closes the link, and is raised."""
        connection, sent_at = self._connection, monotonic()
        try:
            if not self._is_in_step:
                raise LostPush
            self._is_in_step = False
            if not self._is_open:
                self._open()
            commands = self._dialect.reworded(read_commands(names))
            connection.send_packed_command(connection.pack_commands(commands))
            found = [(self._read_reply(), self._read_reply()) for _ in names]
            if not all(isinstance(left, int) for _, left in found):
                raise LostPush
        except BaseException:
            self.close()
            raise
        self._is_in_step, self._trusted_until = True, sent_at + TRUST_SECONDS
        self._mark_fresh(sent_at)
        if self.has_failed:  # it was retired meanwhile
            self.close()
        return found

    def close(self) -> None:
        self.has_failed, self.fresh_until, self._trusted_until = True, 0.0, 0.0
        try:
            if self._is_open:
                self._on_invalidation(None)
        finally:
            self._connection.disconnect()

    def retire(self) -> None:
        """Close it, or if it is in use, have its user do so. It never waits."""
        self.has_failed, self.fresh_until = True, 0.0
        call_if_free(self.lock, 0, self.close)

    def _mark_fresh(self, since: float) -> None:
        self.fresh_until = min(since + POLL_SECONDS, self._trusted_until)

    def _open(self) -> None:
        self._connection.connect()
        # Some of redis-py's parsers return a push. The others return what this handler does.
        if set_handler := getattr(self._connection._parser, "set_invalidation_push_handler", None):
            set_handler(list)
        self._connection.send_command("CLIENT", "TRACKING", "ON")
        try:
            self._read_reply()
        except redis.ResponseError as error:
            raise NoTracking(str(error)) from None
        self._is_open = True

    def _read_reply(self) -> Any:
        """Apply the pushes that precede the next reply."""
        while _is_push(message := self._connection.read_response(push_request=True)):
            self._on_push(message)
        return message

    def _on_push(self, push: list[Any] | None) -> None:
        if push is None:
            raise LostPush
        if push[0] == b"invalidate":
            self._on_invalidation(push[1])


def _is_push(message: object) -> bool:
    """The only other list on a link is GETTYPED's reply, which begins with a number."""
    return isinstance(message, list) and isinstance(message[0], bytes)


class LostPush(redis.RedisError):
    """redis-py gave None for a push, as it does if an exception lands while it handles one.

    That looks like the reply for a missing key, but it puts the later replies out of step.
    """


class NoTracking(redis.RedisError):
    """The server will not send invalidations."""
