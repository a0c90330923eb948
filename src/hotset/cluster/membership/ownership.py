"""Which groups a node may serve just now. Reactors read that through their limits."""

import asyncio
import time

from hotset.cluster.membership.view import View
from hotset.commands.dispatch.client import Limits
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.services.channels import Subscription
from hotset.commands.services.connections import Connections
from hotset.engine.hash_slots import SLOTS_PER_GROUP, SlotSet, key_slot
from hotset.replication.wakeups import Wakeup


def group_of(key: bytes) -> int:
    return key_slot(key) // SLOTS_PER_GROUP


class Ownership:
    """Only the event loop changes it. Any thread may read it."""

    def __init__(self, limits: Limits, notifier: ChangeNotifier, connections: Connections) -> None:
        self._limits, self._notifier, self._connections = limits, notifier, connections
        self._owned_slots = limits.owned = SlotSet()
        self._served_slots = limits.served = SlotSet()
        self.id, self.view = "", View()
        self.owned = self.served = frozenset[int]()
        self.paused = frozenset[int]()  # their requests wait, during a handover
        self.unsure_until: dict[str, float] = {}  # successors that could not be told what they got
        self.changed = Wakeup()
        self._lapse: asyncio.TimerHandle | None = None

    @property
    def has_lease(self) -> bool:
        return time.monotonic_ns() < self._limits.serves_until_ns

    def serves(self, group: int) -> bool:
        return group in self.served and self.has_lease

    def extend(self, until_ns: int) -> None:
        self._limits.serves_until_ns = until_ns
        if self._lapse:
            self._lapse.cancel()
        seconds = (until_ns - time.monotonic_ns()) / 1e9
        self._lapse = asyncio.get_running_loop().call_later(max(seconds, 0), self._on_lapse)
        self.changed.send()

    def pause(self, groups: frozenset[int]) -> None:
        """These and no others."""
        self.paused = groups
        self._publish()

    def adopt(self, view: View) -> None:
        owned = view.owned_by(self.id) if self.id in view.members else frozenset()
        lost, self.owned, self.view = self.owned - owned, owned, view
        self._publish()
        if lost:
            self._send_away_listeners(lost)

    def _publish(self) -> None:
        self.served = self.owned - self.paused
        self._served_slots.update(self.served)
        self._owned_slots.update(self.owned)
        self.changed.send()

    def _on_lapse(self) -> None:
        """Others may now take over, and this node's listeners would hear nothing of it."""
        self._send_away_listeners(self.owned)
        for client in self._connections.clients():
            if client.is_subscribed:
                self._connections.disconnect(client)
        self.changed.send()

    def _send_away_listeners(self, lost: frozenset[int]) -> None:
        self._notifier.invalidate_all()
        channels = self._notifier.channels
        for channel in channels.names(Subscription.SHARD):
            if group_of(channel) in lost:
                channels.close_shard_channel(channel)
