"""The near cache: reads from the servers, and keeps the values in this process.

An entry is removed when the server invalidates it (see `link`), when this process writes its key,
or at its deadline, which is never later than the server's.

A key can be invalidated while it is being read, and the value that then arrives may be the old
one. So a read first records its names as pending, an invalidation removes a name from those, and
a value is kept only if its name is still pending. The check and the store share one lock with
`invalidate`; without it, an invalidation could fall between them.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple

import redis

from hotset.caches.loading.interruptions import call_if_free
from hotset.caches.local.cache import Cache
from hotset.caches.remote.link import Link, NoTracking
from hotset.caches.remote.pool import reraise_interruption_behind
from hotset.caches.remote.servers import FAILURES, Node, Servers
from hotset.caches.tracing import log

_LONGEST_KEPT = 1024 * 1024  # bytes of one value
_NAMES_PER_READ = 500
_ABSENT = -2  # PTTL's reply for a missing key


class Found(NamedTuple):
    """A value as the server stores it, and the link that will report a change to it, if any."""

    stored: bytes
    deadline: float  # on the monotonic clock, and never later than the server's
    link: Link | None = None
    value: Any = None  # decoded, but only if it is immutable, so that callers may share it


class NearCache:
    """Keeps up to `size` entries. `share` decodes an immutable value, and else gives None."""

    def __init__(self, servers: Servers, size: int | None, share: Callable[[bytes], Any]) -> None:
        self.entries: Cache[bytes, Found] = Cache(size or 1)
        self._servers, self._share, self._is_on = servers, share, bool(size)
        self._links: dict[Node, Link] = {}
        self._pending: dict[bytes, Link] = {}
        self._lock = threading.RLock()

    def get_current(self, name: bytes, *, may_wait: bool = True) -> Found | None:
        """The near entry, if it is known to be current. This makes no round trip."""
        found = self.entries.get(name)
        if found and found.link and monotonic() > found.link.fresh_until:
            return self.entries.get(name) if found.link.poll(may_wait=may_wait) else None
        return found

    def read(self, names: Iterable[bytes]) -> dict[bytes, Found]:
        """Read from the servers, and keep the values if possible. Missing keys are left out."""
        by_node: dict[Node, list[bytes]] = defaultdict(list)
        for name in names:
            by_node[self._servers.node_of(name)].append(name)
        found: dict[bytes, Found] = {}
        for node, its_names in by_node.items():
            for start in range(0, len(its_names), _NAMES_PER_READ):
                some = its_names[start : start + _NAMES_PER_READ]
                tracked = self._read_tracked(node, some) if self._is_on else None
                found |= self.read_untracked(some) if tracked is None else tracked
        return found

    def read_untracked(self, names: Sequence[bytes]) -> dict[bytes, Found]:
        """Read through the connection pool, and keep nothing."""
        sent_at = monotonic()
        replies = self._servers.run_all([(verb, n) for n in names for verb in ("GET", "PTTL")])
        return {
            name: Found(stored, _deadline(sent_at, left))
            for name, stored, left in zip(names, replies[::2], replies[1::2], strict=True)
            if stored is not None
        }

    def invalidate(self, names: Iterable[bytes] | None) -> None:
        """Forget these names, or all of them if `names` is None."""
        with self._lock:
            if names is None:
                self._pending.clear()
                self.entries.clear()
            for name in names or ():
                self._pending.pop(name, None)
                self.entries.delete(name)

    def close(self) -> None:
        self._is_on = False
        for link in list(self._links.values()):
            with link.lock:
                link.close()

    def _read_tracked(self, node: Node, names: list[bytes]) -> dict[bytes, Found] | None:
        """Read through the node's link. Return None if it is busy or has failed."""
        link = self._link_to(node)
        try:
            return call_if_free(
                link.lock, 0, lambda: None if link.has_failed else self._fill(link, names)
            )
        except NoTracking as error:
            log.warning("the server refuses client tracking, so there is no near cache: %s", error)
            self._is_on = False
        except FAILURES as error:
            reraise_interruption_behind(error)
            # A cluster's client must meet the failure itself, to poll for the slot's new owner.
            if isinstance(error, redis.TimeoutError) and node is None:
                raise self._servers.explained(error) from error
        return None

    def _fill(self, link: Link, names: list[bytes]) -> dict[bytes, Found]:
        sent_at, found = monotonic(), {}
        self._pending.update(dict.fromkeys(names, link))
        try:
            for name, (stored, left) in zip(names, link.read(names), strict=True):
                if stored is None:
                    self.entries.delete(name)
                    continue
                found[name] = Found(stored, _deadline(sent_at, left), link, self._share(stored))
                self._keep(name, found[name])
        finally:
            for name in names:
                with self._lock, suppress(KeyError):
                    del self._pending[name]
        return found

    def _keep(self, name: bytes, found: Found) -> None:
        with self._lock:
            if self._pending.get(name) is found.link and len(found.stored) <= _LONGEST_KEPT:
                self.entries.set(name, found, found.deadline - monotonic())

    def _link_to(self, node: Node) -> Link:
        with self._lock:
            if (link := self._links.get(node)) is None or link.has_failed:
                link = self._links[node] = Link(self._servers.new_connection(node), self.invalidate)
            return link


def _deadline(sent_at: float, milliseconds_left: int) -> float:
    if milliseconds_left < 0:
        return sent_at if milliseconds_left == _ABSENT else math.inf
    return sent_at + (milliseconds_left - 1) / 1000  # less one, since PTTL is rounded
