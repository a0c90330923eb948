"""Tells a Redis client where its keys are, or has it wait while that is being decided."""

import math
import time
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from hotset.cluster.membership.ownership import Ownership
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.results import CommandError, Retry
from hotset.commands.dispatch.table import Command
from hotset.commands.redis.transactions import abandon_transaction
from hotset.commands.services.peers import NO_LEASE, Address
from hotset.engine.hash_slots import SLOTS_PER_GROUP, key_slot

_NO_SLOT = -1
_LONGEST_WAIT_SECONDS = 3
_IMPATIENT_SECONDS = 1  # after a wait in vain, so that a pipeline's requests do not each have one


class Redirects:
    def __init__(self, ownership: Ownership, own: Address) -> None:
        self._ownership, self._own = ownership, own
        # When each client last waited in vain for a slot to have an owner.
        self._waited_at: WeakKeyDictionary[Peer, float] = WeakKeyDictionary()

    def divert(self, client: Client, command: Command, words: list[bytes]) -> object:
        keys = () if command.name == "SUNSUBSCRIBE" else command.keys_among(words)
        if client.nesting:
            return self._check_nested(client, keys)
        slots, is_queuing = set(map(key_slot, keys)), client.queued is not None
        if is_queuing and client.slot != _NO_SLOT and (keys or command.name == "EXEC"):
            slots.add(client.slot)
        if len(slots) > 1:
            return CommandError("CROSSSLOT Keys in request don't hash to the same slot")
        if not slots:
            client.slot = client.slot if is_queuing else _NO_SLOT
            return None
        if self._ownership.serves((slot := slots.pop()) // SLOTS_PER_GROUP):
            client.slot = slot
            return None
        if not (error := self._refusal(slot)):
            if time.monotonic() > self._waited_at.get(client.peer, -math.inf) + _IMPATIENT_SECONDS:
                return Retry(self._wait(client, slot))
            error = "CLUSTERDOWN Hash slot not served"
        if command.name == "EXEC":
            abandon_transaction(client)
        return CommandError(error)

    def _check_nested(self, client: Client, keys: Sequence[bytes]) -> CommandError | None:
        """A handover waits for a script, so one that has begun may finish with its own slot."""
        for slot in map(key_slot, keys):
            if slot != client.slot and not self._ownership.serves(slot // SLOTS_PER_GROUP):
                return CommandError("ERR Script attempted to access a non local key in a cluster")
        return None

    def _refusal(self, slot: int) -> str | None:
        """None while the slot is between owners."""
        if not self._ownership.has_lease:
            return NO_LEASE
        owner = self._ownership.view.owner_of(group := slot // SLOTS_PER_GROUP)
        if not owner or owner.address == self._own or group in self._ownership.paused:
            return None
        may_not_know = time.monotonic() < self._ownership.unsure_until.get(owner.id, 0)
        return f"{'ASK' if may_not_know else 'MOVED'} {slot} {owner.host}:{owner.port}"

    async def _wait(self, client: Client, slot: int) -> None:
        def is_decided() -> bool:
            return self._ownership.serves(slot // SLOTS_PER_GROUP) or bool(self._refusal(slot))

        if not await self._ownership.changed.wait_until(is_decided, _LONGEST_WAIT_SECONDS):
            self._waited_at[client.peer] = time.monotonic()
