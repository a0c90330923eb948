"""Remembers which clients may have cached which keys, and tells them when those change.

A key is noted before it is read, so a change may be reported needlessly but is never missed.
As in Redis, a key is the same key in every database.
"""

import secrets
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import Push
from hotset.commands.dispatch.table import READ, Command
from hotset.commands.services.pushes import push
from hotset.engine.journal.changes import Cause, Change

# About what Python needs for them.
_BYTES_PER_KEY = 400
_BYTES_PER_READER = 60
_CHANNEL = b"__redis__:invalidate"
_FLUSHES = (Cause.FLUSHDB, Cause.FLUSHALL)
_NOBODYS = (Cause.EXPIRED, Cause.EVICTED)


@dataclass(eq=False)
class Tracking:
    """One client's, from CLIENT TRACKING ON until OFF."""

    tracker: "Tracker"
    client: Client | None  # None once it is off
    mode: str  # "optin", "optout", "bcast" or ""
    redirect: Client | None = None
    prefixes: list[bytes] = field(default_factory=list)
    has_loop: bool = True  # it is told of its own writes
    is_next_excepted: bool = False  # by CLIENT CACHING
    is_excepted: bool = False
    is_broken: bool = False
    has_nested_reads: bool = False  # which were noted before its earlier writes were passed on
    author: int = field(default_factory=lambda: secrets.randbits(64))

    @property
    def redirect_id(self) -> int:
        return self.redirect.peer.id if self.redirect else 0

    def before(self, command: Command, words: list[bytes], is_nested: bool) -> None:
        if not is_nested and command.name.partition(" ")[0] not in ("MULTI", "CLIENT"):
            self.is_excepted, self.is_next_excepted = self.is_next_excepted, False
        is_wanted = self.mode != "bcast" and self.is_excepted == (self.mode == "optin")
        if is_wanted and READ in command.flags and command.keys.step:
            self.tracker.note(self, command.keys.among(words), is_nested)

    def tell(self, keys: list[bytes] | None) -> None:
        """None stands for all keys."""
        if not (client := self.client):
            return
        target = self.redirect or client
        if target is not client and target.closing:
            self.is_broken = True
            if client.reply.version == 3:
                push([client], Push((b"tracking-redir-broken", target.peer.id)))
        elif target.reply.version == 3:
            push([target], Push((b"invalidate", keys)))
        elif self.redirect:  # which may be the client itself
            push([target], Push((b"message", _CHANNEL, keys)))


def tracking_of(client: Client) -> Tracking | None:
    """A client knows its tracking only by what dispatch needs of it."""
    return client.tracking if isinstance(client.tracking, Tracking) else None


def stop_tracking(client: Client) -> None:
    if tracking := tracking_of(client):
        client.tracking = None
        tracking.tracker.remove(tracking)


class Tracker:
    """`catch_up` passes on all changes so far. `on_change` is told of each start and stop."""

    def __init__(
        self, lock: "threading.RLock", catch_up: Callable[[], None], on_change: Callable[[], None]
    ) -> None:
        self._lock, self._catch_up, self._on_change = lock, catch_up, on_change
        self.limit = self.size = 0  # in bytes
        self.trackings: set[Tracking] = set()
        self.readers: OrderedDict[bytes, set[Tracking]] = OrderedDict()
        self._broadcasts: dict[bytes, set[Tracking]] = {}  # by prefix
        self._prefix_lengths: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self.trackings)

    def add(self, tracking: Tracking) -> None:
        """Also after its prefixes have changed."""
        with self._lock:
            self.trackings.add(tracking)
            for listener in filter(None, (tracking.client, tracking.redirect)):
                listener.catch_up = self._catch_up
            for prefix in tracking.prefixes:
                self._broadcasts.setdefault(prefix, set()).add(tracking)
                self._prefix_lengths.add(len(prefix))
            self._on_change()

    def remove(self, tracking: Tracking) -> None:
        with self._lock:
            tracking.client = tracking.redirect = None
            self.trackings.discard(tracking)
            for prefix in tracking.prefixes:
                self._broadcasts[prefix].discard(tracking)
                if not self._broadcasts[prefix]:
                    del self._broadcasts[prefix]
            self._prefix_lengths = set(map(len, self._broadcasts))
            tracking.prefixes = []
            if not self.trackings:
                self.invalidate_all()
            self._on_change()

    def note(self, tracking: Tracking, keys: Iterable[bytes], is_nested: bool) -> None:
        with self._lock:
            if not is_nested:
                self._catch_up()  # or an earlier write would count against this read
            tracking.has_nested_reads = is_nested
            for key in keys:
                self._remember(tracking, key)
            while self.size > self.limit:
                for reader in self._forget(oldest := next(iter(self.readers))):
                    reader.tell([oldest])

    def invalidate(self, changes: Iterable[Change]) -> None:
        broadcast: defaultdict[Tracking, dict[bytes, None]] = defaultdict(dict)
        for change in changes:
            key, author = change.key, 0 if change.cause in _NOBODYS else change.author
            if change.cause in _FLUSHES:
                self.invalidate_all()
                continue
            for reader in self._forget(key):
                if reader.has_loop or reader.author != author:
                    reader.tell([key])
                elif reader.has_nested_reads:  # it may have read the key again since
                    self._remember(reader, key)
            for length in self._prefix_lengths:
                for listener in self._broadcasts.get(key[:length], ()):
                    if listener.has_loop or listener.author != author:
                        broadcast[listener][key] = None
        for listener, keys in broadcast.items():
            listener.tell(list(keys))

    def invalidate_all(self) -> None:
        self.readers.clear()
        self.size = 0
        for tracking in self.trackings:
            tracking.tell(None)

    def _remember(self, tracking: Tracking, key: bytes) -> None:
        if (readers := self.readers.get(key)) is None:
            readers = self.readers[key] = set()
            self.size += _BYTES_PER_KEY + len(key)
        if tracking not in readers:
            readers.add(tracking)
            self.size += _BYTES_PER_READER

    def _forget(self, key: bytes) -> Iterable[Tracking]:
        if (readers := self.readers.pop(key, None)) is None:
            return ()
        self.size -= _BYTES_PER_KEY + len(key) + _BYTES_PER_READER * len(readers)
        return readers
