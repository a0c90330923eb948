"""The connection to one server through which the near cache is filled and invalidated.

Replies and invalidations share it, so a reply proves that every invalidation from before its
request has been seen. It has no thread: callers read it, so a busy GIL cannot delay the news.
"""

import threading
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

import redis

from hotset.caches.remote.servers import FAILURES

# How long a reply vouches for the link. The next read after that goes to the server.
TRUST_SECONDS = 1.0
# Hits look at the socket this often. A look costs several hits, and a round trip takes longer.
_LOOK_SECONDS = 0.00005
_TURN_SECONDS = 0.001  # to wait for another thread's look, before asking the server instead
_MOST_NEWS = 10_000  # to read in one look; past that, starting afresh is quicker


class Link:
    """Whoever holds its lock may use it. Once it has failed, it is never used again."""

    def __init__(self, connection: Any, on_invalidation: Callable[[list[bytes] | None], None]):
        self.lock = threading.Lock()
        self.has_failed = False
        self.fresh_until = 0.0  # entries that came through it need no look before this
        self._connection, self._on_invalidation = connection, on_invalidation
        self._trusted_until = 0.0
        self._is_open = False

    def look(self, *, may_wait: bool) -> bool:
        """Take any news, and return whether the entries that came through the link are good."""
        if (now := monotonic()) > self._trusted_until:
            return False
        # Its holder may have news that it has yet to apply.
        if not self.lock.acquire(timeout=_TURN_SECONDS if may_wait else 0):
            return False
        try:
            for _ in range(0 if self.has_failed else _MOST_NEWS):
                if not self._connection.can_read(0):
                    self._vouch(now)
                    return True
                if not may_wait:  # for the rest of a message
                    return False
                self._connection.read_response(push_request=True)
            self.close()
        except BaseException as error:
            self.close()
            if not isinstance(error, FAILURES):
                raise
        finally:
            self.lock.release()
        return False

    def read(self, names: Sequence[bytes]) -> list[tuple[bytes | None, int]]:
        """Each value and its PTTL. Any failure ends the link, and is raised."""
        connection, sent_at = self._connection, monotonic()
        try:
            if not self._is_open:
                self._open()
            commands = [(verb, name) for name in names for verb in ("GET", "PTTL")]
            connection.send_packed_command(connection.pack_commands(commands))
            found = [(connection.read_response(), connection.read_response()) for _ in names]
        except BaseException:
            self.close()
            raise
        self._trusted_until = sent_at + TRUST_SECONDS
        self._vouch(sent_at)
        return found

    def close(self) -> None:
        self.has_failed, self.fresh_until, self._trusted_until = True, 0.0, 0.0
        self._connection.disconnect()
        if self._is_open:
            self._on_invalidation(None)

    def _vouch(self, since: float) -> None:
        self.fresh_until = min(since + _LOOK_SECONDS, self._trusted_until)

    def _open(self) -> None:
        self._connection.connect()
        # redis-py's own client-side cache, which ignores TTLs, hooks in here too.
        self._connection._parser.set_invalidation_push_handler(self._on_push)
        self._connection.send_command("CLIENT", "TRACKING", "ON")
        try:
            self._connection.read_response()
        except redis.ResponseError as error:
            raise NoTracking(str(error)) from None
        self._is_open = True

    def _on_push(self, push: list[Any]) -> None:
        self._on_invalidation(push[1])


class NoTracking(redis.RedisError):
    """The server will not send invalidations."""
