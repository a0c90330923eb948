"""Publishing and subscribing."""

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, Push, Several
from hotset.commands.dispatch.table import ALL, ALONE, FAST, FIRST, Family, Flag
from hotset.commands.services.channels import Sort
from hotset.commands.services.globs import matcher
from hotset.commands.services.pushes import collect_pushes

_SUBSCRIPTION = Flag.PUBSUB | Flag.FOR_SUBSCRIBERS | ALONE

family = Family("pubsub")
family.container("PUBSUB", "Inspect the subscriptions.")
command = family.command


@command("PUBLISH channel message", arity=3, flags=Flag.PUBSUB | FAST)
def publish(client: Client, channel: bytes, message: bytes) -> int:
    """Send a message to a channel's subscribers."""
    if cluster := client.host.cluster:
        cluster.broadcast(channel, message)
    return client.host.channels.publish(channel, message)


@command("SPUBLISH channel message", arity=3, keys=FIRST, flags=Flag.PUBSUB | FAST)
def spublish(client: Client, channel: bytes, message: bytes) -> int:
    """Send a message to a shard channel's subscribers."""
    return client.host.channels.publish_to_shard(channel, message)


@command("SUBSCRIBE channel [channel ...]", arity=-2, flags=_SUBSCRIPTION)
def subscribe(client: Client, *channels: bytes) -> Several:
    """Listen to channels."""
    return _subscribe(client, Sort.CHANNEL, channels)


@command("PSUBSCRIBE pattern [pattern ...]", arity=-2, flags=_SUBSCRIPTION)
def psubscribe(client: Client, *patterns: bytes) -> Several:
    """Listen to the channels that match patterns."""
    for pattern in patterns:
        matcher(pattern)  # so that a bad one is refused before any takes effect
    return _subscribe(client, Sort.PATTERN, patterns)


@command("SSUBSCRIBE channel [channel ...]", arity=-2, keys=ALL, flags=_SUBSCRIPTION)
def ssubscribe(client: Client, *channels: bytes) -> Several:
    """Listen to shard channels."""
    return _subscribe(client, Sort.SHARD, channels)


@command("UNSUBSCRIBE [channel [channel ...]]", arity=-1, flags=_SUBSCRIPTION)
def unsubscribe(client: Client, *channels: bytes) -> Several:
    """Stop listening to some channels, or all."""
    return _unsubscribe(client, Sort.CHANNEL, channels)


@command("PUNSUBSCRIBE [pattern [pattern ...]]", arity=-1, flags=_SUBSCRIPTION)
def punsubscribe(client: Client, *patterns: bytes) -> Several:
    """Stop listening to some patterns, or all."""
    return _unsubscribe(client, Sort.PATTERN, patterns)


@command("SUNSUBSCRIBE [channel [channel ...]]", arity=-1, keys=ALL, flags=_SUBSCRIPTION)
def sunsubscribe(client: Client, *channels: bytes) -> Several:
    """Stop listening to some shard channels, or all."""
    return _unsubscribe(client, Sort.SHARD, channels)


def _subscribe(client: Client, sort: Sort, names: tuple[bytes, ...]) -> Several:
    confirmations = Several()
    for name in names:
        client.host.channels.subscribe(client, sort, name)
        confirmations.append(Push((sort.value + b"subscribe", name, _count(client, sort))))
    return confirmations


def _unsubscribe(client: Client, sort: Sort, names: tuple[bytes, ...]) -> Several:
    confirmations, word = Several(), sort.value + b"unsubscribe"
    for name in names or client.host.channels.names_of(client, sort):
        client.host.channels.unsubscribe(client, sort, name)
        confirmations.append(Push((word, name, _count(client, sort))))
    collect_pushes(client)
    return confirmations or Several([Push((word, None, _count(client, sort)))])


def _count(client: Client, sort: Sort) -> int:
    sorts = [sort] if sort is Sort.SHARD else [Sort.CHANNEL, Sort.PATTERN]
    return sum(client.host.channels.count_of(client, each) for each in sorts)


@command("PUBSUB CHANNELS [pattern]", arity=-2, flags=Flag.PUBSUB)
def channels_(client: Client, *words: bytes) -> list[bytes]:
    """List the channels that have subscribers."""
    return _matching(client, Sort.CHANNEL, words)


@command("PUBSUB SHARDCHANNELS [pattern]", arity=-2, flags=Flag.PUBSUB)
def shardchannels(client: Client, *words: bytes) -> list[bytes]:
    """List the shard channels that have subscribers."""
    return _matching(client, Sort.SHARD, words)


@command("PUBSUB NUMSUB [channel [channel ...]]", arity=-2, flags=Flag.PUBSUB)
def numsub(client: Client, *channels: bytes) -> list[bytes | int]:
    """Count channels' subscribers."""
    return _listeners(client, Sort.CHANNEL, channels)


@command("PUBSUB SHARDNUMSUB [channel [channel ...]]", arity=-2, flags=Flag.PUBSUB)
def shardnumsub(client: Client, *channels: bytes) -> list[bytes | int]:
    """Count shard channels' subscribers."""
    return _listeners(client, Sort.SHARD, channels)


@command("PUBSUB NUMPAT", arity=2, flags=Flag.PUBSUB)
def numpat(client: Client) -> int:
    """Count the patterns that have subscribers."""
    return len(client.host.channels.names(Sort.PATTERN))


def _matching(client: Client, sort: Sort, words: tuple[bytes, ...]) -> list[bytes]:
    if len(words) > 1:
        raise CommandError("ERR give at most one pattern. Try PUBSUB HELP.")
    return list(filter(matcher(words[0] if words else b"*"), client.host.channels.names(sort)))


def _listeners(client: Client, sort: Sort, names: tuple[bytes, ...]) -> list[bytes | int]:
    count = client.host.channels.count_listeners
    return [word for name in names for word in (name, count(sort, name))]
