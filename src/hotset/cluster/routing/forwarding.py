"""Asks a key's owner, or every owner, over the links between nodes."""

import asyncio
import time
from typing import Any

from hotset.cluster.membership.ownership import Ownership, group_of
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.peers import NO_LEASE, Address
from hotset.replication.link import Links, Word, describe

_LONGEST_SEARCH_SECONDS = 3
_RETRY_SECONDS = 0.01
_REDIRECTS = ("MOVED ", "ASK ")


class Forwarder:
    def __init__(self, ownership: Ownership, links: Links) -> None:
        self._ownership, self._links = ownership, links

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
