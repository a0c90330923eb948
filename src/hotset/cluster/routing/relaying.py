"""Has other nodes run the requests of clients whose protocols know nothing of clusters.

Nodes talk only the Redis protocol to each other, so each request is put in its terms, key by key.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from hotset.cluster.membership.ownership import Ownership, group_of
from hotset.cluster.routing.forwarding import Forwarder
from hotset.cluster.routing.gathering import gather
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Encoded
from hotset.commands.dispatch.table import ITEM_COMMANDS, Command
from hotset.commands.http.storage import Record, items_in
from hotset.engine.entries.kinds import Kind
from hotset.persistence.entries import unix_milliseconds
from hotset.protocols.memcached import run_item
from hotset.replication.link import Word


class Relay:
    def __init__(self, ownership: Ownership, forwarder: Forwarder) -> None:
        self._ownership, self._forwarder, self._forward = ownership, forwarder, forwarder.forward
        self._by_protocol = {"line": self._line, "memcached": self._memcached, "http": self._http}

    def divert(self, client: Client, command: Command, words: list[bytes]) -> object:
        """None if this node serves all of the keys, or else a coroutine that gives the reply."""
        if command.name == "KEYS":
            return self._list_keys(words)
        keys = command.keys_among(words)
        if all(self._ownership.serves(group_of(key)) for key in keys):
            return None
        return self._by_protocol[client.peer.protocol](client, command, words)

    async def _list_keys(self, words: list[bytes]) -> list[bytes]:
        return list({key: None for keys in await self._forwarder.ask_all(*words) for key in keys})

    async def _line(self, client: Client, command: Command, words: list[bytes]) -> object:
        if command.name == "MGET":
            return await _for_each(client, words[1:], lambda key: self._forward(key, "GET", key))
        reply = await self._forward(words[1], *words)
        return OK if command.name == "SET" else reply

    async def _memcached(self, client: Client, command: Command, words: list[bytes]) -> object:
        keys, errors = command.keys_among(words), []

        async def relay(key: bytes) -> bytes:
            request = key, words[0], *words[1 + len(keys) :]
            text, is_error = await self._forward(key, "CLUSTER", "RELAY", *request)
            if is_error:
                errors.append(text)
            return bytes(text)

        texts = await _for_each(client, keys, relay)
        return Encoded(errors[0] if errors else b"".join(texts), bool(errors))

    async def _http(self, client: Client, command: Command, words: list[Any]) -> object:
        match command.name, words[1:]:
            case "GET", [key]:
                return await self._fetch(key)
            case "MGET", keys:
                limit = client.limits.max_unread
                return await gather(keys, self._fetch, lambda r: len(r[0]) if r else 0, limit)
            case "SET", [key, value, kind, ttl]:
                return await self._store(key, value, kind, ttl)
            case "SETIF", [key, value, kind, ttl, conditions]:
                request = key, *conditions, value, int(kind), ttl or 0
                return await self._ask_for_http(key, "CLUSTER", "WRITEIF", *request)
            case "DELIF", [key, conditions]:
                return await self._ask_for_http(key, "CLUSTER", "WRITEIF", key, *conditions)
            case "MSET", [ttl, *rest]:
                items = items_in(rest)
                return await gather(list(items), lambda key: self._store(key, *items[key], ttl))
            case "DEL" | "DELENTRY", keys:
                return sum(await gather(keys, lambda key: self._ask_for_http(key, "DEL", key)))
        raise NotImplementedError(f"HTTP's {command.name} cannot be relayed")

    async def _fetch(self, key: bytes) -> Record | None:
        record = await self._ask_for_http(key, "CLUSTER", "FETCH", key)
        return record and (record[0], record[1], record[2])

    async def _store(self, key: bytes, value: bytes, kind: int, ttl: int | None) -> object:
        deadline = 0 if ttl is None else min(unix_milliseconds() + ttl, 2**63 - 1)
        return await self._ask_for_http(key, "IMPORT", key, value, Kind(kind).name, 0, deadline)

    async def _ask_for_http(self, key: bytes, *words: Word) -> Any:
        """The request has passed this node's checks, so the owner's refusal may well not last."""
        try:
            return await self._forward(key, *words)
        except CommandError as error:
            prefix, _, cause = str(error).partition(" ")
            if prefix != "ERR":
                raise
            raise CommandError(f"TRYAGAIN {cause}") from None


async def _for_each(
    client: Client, keys: Sequence[bytes], ask: Callable[[bytes], Awaitable[Any]]
) -> list[Any]:
    return await gather(keys, ask, lambda reply: len(reply or b""), client.limits.max_unread)


def run_relayed(client: Client, words: list[bytes]) -> tuple[bytes, bool]:
    """The owner's end of a memcached request."""
    command = ITEM_COMMANDS.get(words[0].lower())
    if not (command and command.accepts(len(words)) and command.keys_among(words) == [words[1]]):
        raise CommandError("ERR that is no memcached command on one key")
    return run_item(client, words)
