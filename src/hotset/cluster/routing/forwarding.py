"""Asks a key's owner on behalf of clients whose protocols know nothing of clusters."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from hotset.cluster.routing.ownership import Ownership, group_of
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Spelt
from hotset.commands.dispatch.table import ITEM_COMMANDS, Command
from hotset.commands.services.gathering import gather
from hotset.commands.services.peers import NO_LEASE, Address
from hotset.protocols.memcached import run_item
from hotset.replication.link import Links, Word, describe

_LONGEST_SEARCH_SECONDS = 3
_RETRY_SECONDS = 0.01
_REDIRECTS = ("MOVED ", "ASK ")


class Forwarder:
    def __init__(self, ownership: Ownership, links: Links) -> None:
        self._ownership, self._links = ownership, links

    def divert(self, client: Client, command: Command, words: list[bytes]) -> object:
        """For the line and memcached protocols."""
        keys = command.keys_among(words)
        if command.name == "KEYS":
            return self._list_keys(words)
        if all(self._ownership.serves(group_of(key)) for key in keys):
            return None
        if client.peer.protocol == "memcached":
            return self._relay(client, command, words)
        if command.name == "MGET":
            return self._for_each(client, keys, lambda key: self.forward(key, "GET", key))
        return self._forward_line(command, words)

    async def forward(self, key: bytes, *words: Word) -> Any:
        """Only a request that was refused is sent again, since another may have been run."""
        limit = time.monotonic() + _LONGEST_SEARCH_SECONDS
        while time.monotonic() < limit:
            if not self._ownership.has_lease:
                raise CommandError(NO_LEASE)
            try:
                if owner := self._ownership.view.owner_of(group_of(key)):
                    return await self._ask(owner.address, *words)
            except CommandError as error:
                if not str(error).startswith(_REDIRECTS):
                    raise
            await self._ownership.changed.wait(_RETRY_SECONDS)
        raise CommandError("CLUSTERDOWN Hash slot not served")

    async def ask_all(self, *words: Word) -> list[Any]:
        """The replies of all nodes that own slots."""
        if not self._ownership.has_lease:
            raise CommandError(NO_LEASE)
        owners = {address for *_, address in self._ownership.view.ranges}
        return await asyncio.gather(*(self._ask(address, *words) for address in owners))

    async def _ask(self, address: Address, *words: Word) -> Any:
        try:
            return await (await self._links.to(address)).call(*words)
        except OSError as error:
            raise CommandError(f"CLUSTERDOWN cannot reach {address}: {describe(error)}") from None

    async def _forward_line(self, command: Command, words: list[bytes]) -> object:
        reply = await self.forward(words[1], *words)
        return OK if command.name == "SET" else reply

    async def _list_keys(self, words: list[bytes]) -> list[bytes]:
        return list({key: None for keys in await self.ask_all(*words) for key in keys})

    async def _relay(self, client: Client, command: Command, words: list[bytes]) -> Spelt:
        keys, errors = command.keys_among(words), []

        async def relay(key: bytes) -> bytes:
            request = key, words[0], *words[1 + len(keys) :]
            text, is_error = await self.forward(key, "CLUSTER", "RELAY", *request)
            if is_error:
                errors.append(text)
            return bytes(text)

        texts = await self._for_each(client, keys, relay)
        return Spelt(errors[0] if errors else b"".join(texts), bool(errors))

    async def _for_each(
        self, client: Client, keys: Sequence[bytes], ask: Callable[[bytes], Awaitable[Any]]
    ) -> list[Any]:
        return await gather(keys, ask, lambda reply: len(reply or b""), client.limits.max_unread)


def run_relayed(client: Client, words: list[bytes]) -> tuple[bytes, bool]:
    """The owner's end of `_relay`."""
    command = ITEM_COMMANDS.get(words[0].lower())
    if not (command and command.accepts(len(words)) and command.keys_among(words) == [words[1]]):
        raise CommandError("ERR that is no memcached command on one key")
    return run_item(client, words)
