"""Who listens to which channels. Any thread may call it."""

import threading
from collections.abc import Callable
from enum import Enum

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import Push
from hotset.commands.services.globs import matcher
from hotset.commands.services.pushes import push


class Sort(Enum):
    """The value is how its commands and messages begin."""

    CHANNEL = b""
    PATTERN = b"p"
    SHARD = b"s"


class Channels:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._lock = threading.Lock()
        # Dicts stand for ordered sets.
        self._listeners: dict[Sort, dict[bytes, dict[Client, None]]] = {sort: {} for sort in Sort}
        self._names: dict[Sort, dict[Client, dict[bytes, None]]] = {sort: {} for sort in Sort}
        self._channels = self._listeners[Sort.CHANNEL]
        self._patterns = self._listeners[Sort.PATTERN]
        self._matchers: dict[bytes, Callable[[bytes], object]] = {}

    def __bool__(self) -> bool:
        return bool(self._channels or self._patterns)

    def subscribe(self, client: Client, sort: Sort, name: bytes) -> None:
        with self._lock:
            if sort is Sort.PATTERN:
                self._matchers[name] = matcher(name)
            client.is_subscribed = True
            self._names[sort].setdefault(client, {})[name] = None
            self._listeners[sort].setdefault(name, {})[client] = None
        self._on_change()

    def unsubscribe(self, client: Client, sort: Sort, name: bytes) -> None:
        with self._lock:
            if name not in (names := self._names[sort].get(client, {})):
                return
            del names[name], self._listeners[sort][name][client]
            if not names:
                del self._names[sort][client]
            if not self._listeners[sort][name]:
                del self._listeners[sort][name]
                if sort is Sort.PATTERN:
                    del self._matchers[name]
            client.is_subscribed = any(client in each for each in self._names.values())
        self._on_change()

    def unsubscribe_all(self, client: Client) -> None:
        for sort in Sort:
            for name in self.names_of(client, sort):
                self.unsubscribe(client, sort, name)

    def close_shard_channel(self, name: bytes) -> None:
        """Its slot has gone to another node, where its subscribers must now ask."""
        for client in list(self._listeners[Sort.SHARD].get(name, ())):
            push([client], Push((b"sunsubscribe", name, self.count_of(client, Sort.SHARD) - 1)))
            self.unsubscribe(client, Sort.SHARD, name)

    def publish(self, channel: bytes, message: bytes) -> int:
        """Return the number of deliveries."""
        listeners = self._channels.get(channel)
        count = push(listeners, Push((b"message", channel, message))) if listeners else 0
        for pattern, matches in tuple(self._matchers.items()) if self._matchers else ():
            if matches(channel):
                listeners = self._patterns.get(pattern, {})
                count += push(listeners, Push((b"pmessage", pattern, channel, message)))
        return count

    def publish_to_shard(self, channel: bytes, message: bytes) -> int:
        listeners = self._listeners[Sort.SHARD].get(channel, {})
        return push(listeners, Push((b"smessage", channel, message)))

    def names(self, sort: Sort) -> list[bytes]:
        return list(self._listeners[sort])

    def names_of(self, client: Client, sort: Sort) -> list[bytes]:
        return list(self._names[sort].get(client, ()))

    def count_of(self, client: Client, sort: Sort) -> int:
        return len(self._names[sort].get(client, ()))

    def count_listeners(self, sort: Sort, name: bytes) -> int:
        return len(self._listeners[sort].get(name, ()))
