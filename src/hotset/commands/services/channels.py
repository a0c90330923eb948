"""Who listens to which channels. Any thread may call it."""

import threading
from collections.abc import Callable
from enum import Enum

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import Push
from hotset.commands.services.globs import matcher
from hotset.commands.services.pushes import push


class Subscription(Enum):
    """The value is how its commands and messages begin."""

    CHANNEL = b""
    PATTERN = b"p"
    SHARD = b"s"


class Channels:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._lock = threading.Lock()
        # Dicts stand for ordered sets.
        self._listeners: dict[Subscription, dict[bytes, dict[Client, None]]] = {
            kind: {} for kind in Subscription
        }
        self._names: dict[Subscription, dict[Client, dict[bytes, None]]] = {
            kind: {} for kind in Subscription
        }
        self._channels = self._listeners[Subscription.CHANNEL]
        self._patterns = self._listeners[Subscription.PATTERN]
        self._matchers: dict[bytes, Callable[[bytes], object]] = {}

    def __bool__(self) -> bool:
        return bool(self._channels or self._patterns)

    def subscribe(self, client: Client, kind: Subscription, name: bytes) -> None:
        with self._lock:
            if kind is Subscription.PATTERN:
                self._matchers[name] = matcher(name)
            client.is_subscribed = True
            self._names[kind].setdefault(client, {})[name] = None
            self._listeners[kind].setdefault(name, {})[client] = None
        self._on_change()

    def unsubscribe(self, client: Client, kind: Subscription, name: bytes) -> None:
        with self._lock:
            if name not in (names := self._names[kind].get(client, {})):
                return
            del names[name], self._listeners[kind][name][client]
            if not names:
                del self._names[kind][client]
            if not self._listeners[kind][name]:
                del self._listeners[kind][name]
                if kind is Subscription.PATTERN:
                    del self._matchers[name]
            client.is_subscribed = any(client in each for each in self._names.values())
        self._on_change()

    def unsubscribe_all(self, client: Client) -> None:
        for kind in Subscription:
            for name in self.names_of(client, kind):
                self.unsubscribe(client, kind, name)

    def close_shard_channel(self, name: bytes) -> None:
        """Its slot has gone to another node, where its subscribers must now ask."""
        for client in list(self._listeners[Subscription.SHARD].get(name, ())):
            push(
                [client],
                Push((b"sunsubscribe", name, self.count_of(client, Subscription.SHARD) - 1)),
            )
            self.unsubscribe(client, Subscription.SHARD, name)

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
        listeners = self._listeners[Subscription.SHARD].get(channel, {})
        return push(listeners, Push((b"smessage", channel, message)))

    def names(self, kind: Subscription) -> list[bytes]:
        return list(self._listeners[kind])

    def names_of(self, client: Client, kind: Subscription) -> list[bytes]:
        return list(self._names[kind].get(client, ()))

    def count_of(self, client: Client, kind: Subscription) -> int:
        return len(self._names[kind].get(client, ()))

    def count_listeners(self, kind: Subscription, name: bytes) -> int:
        return len(self._listeners[kind].get(name, ()))
