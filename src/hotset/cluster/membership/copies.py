"""The keys that a node holds for others: it follows their owners, and drops what is not wanted."""

import asyncio
import time
from collections.abc import Callable, Iterator

from hotset.cluster.membership.view import FormerSlots, View
from hotset.engine.hash_slots import SlotSet
from hotset.engine.store.database import Database
from hotset.persistence.filters import stored_keys
from hotset.persistence.restorer import Restorer
from hotset.replication.link import Dialer
from hotset.replication.replica import Identity, Replica
from hotset.replication.uses import apply_report

_SCAN_STEP = 1000
# A group that another node has just decided to give this one may look unwanted for a moment.
_GRACE_SECONDS = 5


def keys_in(db: Database, slots: SlotSet) -> Iterator[list[bytes]]:
    return map(slots.among, db.scan_all(_SCAN_STEP))


async def delete_keys(
    db: Database, slots: SlotSet, check: Callable[[], None] = lambda: None
) -> None:
    """In steps. `check` comes before each, and may raise."""
    for names in keys_in(db, slots):
        check()
        if names:
            db.delete(*names)
        await asyncio.sleep(0)


class Copies:
    def __init__(self, db: Database, dialer: Dialer, own: Identity, former: FormerSlots) -> None:
        self._db, self._dialer, self._own, self._former = db, dialer, own, former
        self._replicas: dict[str, Replica] = {}  # by the owner's id
        self._held = former.groups
        self._unwanted_since: dict[int, float] = {}
        self._unwanted = SlotSet()

    def adopt(self, view: View) -> None:
        """Once this returns, no other node writes to the groups that this one owns."""
        followed = view.followed_by(self._own.name)
        held = view.held_by(self._own.name) | self._former.left_in(view)
        for owner in self._replicas.keys() - followed.keys():
            self._replicas.pop(owner).want(frozenset())
        for owner, groups in followed.items():
            if owner not in self._replicas:
                sink, address = _OverlayingSink(self._db), view.members[owner].address
                self._replicas[owner] = Replica(self._dialer, sink, self._own, address, owner)
            self._replicas[owner].want(groups)
        since = self._unwanted_since | dict.fromkeys(self._held - held, time.monotonic())
        self._unwanted_since = {group: at for group, at in since.items() if group not in held}
        self._held = held
        self._unwanted.update(self._overdue())

    async def purge(self) -> None:
        while True:
            await asyncio.sleep(1)
            if overdue := self._overdue():
                self._unwanted.update(overdue)
                await delete_keys(self._db, self._unwanted)
                for group in overdue.keys() & self._unwanted_since.keys():
                    if self._unwanted_since[group] == overdue[group]:
                        del self._unwanted_since[group]

    def _overdue(self) -> dict[int, float]:
        limit = time.monotonic() - _GRACE_SECONDS
        return {group: at for group, at in self._unwanted_since.items() if at < limit}


class _OverlayingSink:
    """Takes a snapshot over the keys that are there, and then drops those that it did not bring.

    A node that has just handed a group over is its copy, and must stay one during the snapshot.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._leftover: set[bytes] = set()

    async def begin(self, groups: frozenset[int]) -> None:
        self._leftover = set()
        for names in keys_in(self._db, SlotSet(groups)):
            self._leftover.update(names)
            await asyncio.sleep(0)

    def apply(self, records: bytes) -> bytes:
        unapplied = Restorer(self._db.store).apply_whole(records)
        if self._leftover:
            self._leftover.difference_update(stored_keys(records))
        return unapplied

    def apply_report(self, report: bytes) -> bytes:
        return apply_report(self._db.store, report)

    async def finish(self) -> None:
        while count := min(len(self._leftover), _SCAN_STEP):
            self._db.delete(*(self._leftover.pop() for _ in range(count)))
            await asyncio.sleep(0)
        self._leftover = set()  # which also frees its table
