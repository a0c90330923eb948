"""Publishing and subscribing."""

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, Push, Several
from hotset.commands.dispatch.table import ALL, ALONE, FAST, FIRST, LOADING, Family, Flag
from hotset.commands.services.channels import Channels, Subscription
from hotset.commands.services.globs import matcher
from hotset.commands.services.peers import Cluster
from hotset.commands.services.pushes import collect_pushes

_SUBSCRIPTION = Flag.PUBSUB | Flag.FOR_SUBSCRIBERS | ALONE | LOADING
_PUBLICATION = Flag.PUBSUB | Flag.PUBLISHES | FAST | LOADING

family = Family("pubsub")
family.container("PUBSUB", "Inspect the subscriptions.")
command = family.command


class PubSubCommands:
    def __init__(self, channels: Channels, cluster: Cluster | None) -> None:
        self._channels, self._cluster = channels, cluster

    @command("PUBLISH channel message", arity=3, flags=_PUBLICATION)
    def publish(self, client: Client, channel: bytes, message: bytes) -> int:
        """Send a message to a channel's subscribers."""
        if self._cluster:
            self._cluster.broadcast(channel, message)
        return self._channels.publish(channel, message)

    @command("SPUBLISH channel message", arity=3, keys=FIRST, flags=_PUBLICATION)
    def spublish(self, client: Client, channel: bytes, message: bytes) -> int:
        """Send a message to a shard channel's subscribers."""
        return self._channels.publish_to_shard(channel, message)

    @command("SUBSCRIBE channel [channel ...]", arity=-2, flags=_SUBSCRIPTION)
    def subscribe(self, client: Client, *channels: bytes) -> Several:
        """Listen to channels."""
        return self._subscribe(client, Subscription.CHANNEL, channels)

    @command("PSUBSCRIBE pattern [pattern ...]", arity=-2, flags=_SUBSCRIPTION)
    def psubscribe(self, client: Client, *patterns: bytes) -> Several:
        """Listen to the channels that match patterns."""
        for pattern in patterns:
            matcher(pattern)  # so that a bad one is refused before any takes effect
        return self._subscribe(client, Subscription.PATTERN, patterns)

    @command("SSUBSCRIBE channel [channel ...]", arity=-2, keys=ALL, flags=_SUBSCRIPTION)
    def ssubscribe(self, client: Client, *channels: bytes) -> Several:
        """Listen to shard channels."""
        return self._subscribe(client, Subscription.SHARD, channels)

    @command("UNSUBSCRIBE [channel [channel ...]]", arity=-1, flags=_SUBSCRIPTION)
    def unsubscribe(self, client: Client, *channels: bytes) -> Several:
        """Stop listening to some channels, or all."""
        return self._unsubscribe(client, Subscription.CHANNEL, channels)

    @command("PUNSUBSCRIBE [pattern [pattern ...]]", arity=-1, flags=_SUBSCRIPTION)
    def punsubscribe(self, client: Client, *patterns: bytes) -> Several:
        """Stop listening to some patterns, or all."""
        return self._unsubscribe(client, Subscription.PATTERN, patterns)

    @command("SUNSUBSCRIBE [channel [channel ...]]", arity=-1, keys=ALL, flags=_SUBSCRIPTION)
    def sunsubscribe(self, client: Client, *channels: bytes) -> Several:
        """Stop listening to some shard channels, or all."""
        return self._unsubscribe(client, Subscription.SHARD, channels)

    def _subscribe(self, client: Client, kind: Subscription, names: tuple[bytes, ...]) -> Several:
        confirmations = Several()
        for name in names:
            self._channels.subscribe(client, kind, name)
            confirmations.append(Push((kind.value + b"subscribe", name, self._count(client, kind))))
        return confirmations

    def _unsubscribe(self, client: Client, kind: Subscription, names: tuple[bytes, ...]) -> Several:
        confirmations, word = Several(), kind.value + b"unsubscribe"
        for name in names or self._channels.names_of(client, kind):
            self._channels.unsubscribe(client, kind, name)
            confirmations.append(Push((word, name, self._count(client, kind))))
        collect_pushes(client)
        return confirmations or Several([Push((word, None, self._count(client, kind)))])

    def _count(self, client: Client, kind: Subscription) -> int:
        kinds = (
            [kind] if kind is Subscription.SHARD else [Subscription.CHANNEL, Subscription.PATTERN]
        )
        return sum(self._channels.count_of(client, each) for each in kinds)

    @command("PUBSUB CHANNELS [pattern]", arity=-2, flags=Flag.PUBSUB | LOADING)
    def channels_(self, client: Client, *words: bytes) -> list[bytes]:
        """List the channels that have subscribers."""
        return self._matching(Subscription.CHANNEL, words)

    @command("PUBSUB SHARDCHANNELS [pattern]", arity=-2, flags=Flag.PUBSUB | LOADING)
    def shardchannels(self, client: Client, *words: bytes) -> list[bytes]:
        """List the shard channels that have subscribers."""
        return self._matching(Subscription.SHARD, words)

    @command("PUBSUB NUMSUB [channel [channel ...]]", arity=-2, flags=Flag.PUBSUB | LOADING)
    def numsub(self, client: Client, *channels: bytes) -> list[bytes | int]:
        """Count channels' subscribers."""
        return self._listeners(Subscription.CHANNEL, channels)

    @command("PUBSUB SHARDNUMSUB [channel [channel ...]]", arity=-2, flags=Flag.PUBSUB | LOADING)
    def shardnumsub(self, client: Client, *channels: bytes) -> list[bytes | int]:
        """Count shard channels' subscribers."""
        return self._listeners(Subscription.SHARD, channels)

    @command("PUBSUB NUMPAT", arity=2, flags=Flag.PUBSUB | LOADING)
    def numpat(self, client: Client) -> int:
        """Count the patterns that have subscribers."""
        return len(self._channels.names(Subscription.PATTERN))

    def _matching(self, kind: Subscription, words: tuple[bytes, ...]) -> list[bytes]:
        if len(words) > 1:
            raise CommandError("ERR give at most one pattern. Try PUBSUB HELP.")
        return list(filter(matcher(words[0] if words else b"*"), self._channels.names(kind)))

    def _listeners(self, kind: Subscription, names: tuple[bytes, ...]) -> list[bytes | int]:
        count = self._channels.count_listeners
        return [word for name in names for word in (name, count(kind, name))]
