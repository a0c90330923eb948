"""The names of a cluster's keys in etcd, and the view that their values make."""

from operator import attrgetter

from hotset.cluster.membership.etcd import Pair
from hotset.cluster.membership.schema import (
    Member,
    unpack_failsafe_record,
    unpack_map,
    unpack_member,
)
from hotset.cluster.membership.view import StoredRecord, View


class Keys:
    def __init__(self, cluster_name: str) -> None:
        self.prefix = f"/hotset/{cluster_name}/"
        self.map, self._nodes = f"{self.prefix}map", f"{self.prefix}nodes/"
        # Among the nodes' keys, so that a hotset without the failsafe takes them for members too.
        self.failsafes = f"{self._nodes}failsafe/"

    def node(self, node: str) -> str:
        return self._nodes + node

    def failsafe(self, node: str) -> str:
        return self.failsafes + node

    def view_of(self, pairs: list[Pair]) -> View:
        members: dict[str, Member] = {}
        joined_at: dict[str, int] = {}
        failsafes, leased = {}, set()
        for pair in sorted(pairs, key=attrgetter("created")):
            if pair.key.startswith(self.failsafes):
                record = unpack_failsafe_record(pair.key, pair.value)
                members.setdefault(record.id, record)
                failsafes[record.id] = StoredRecord(record, pair.changed, pair.created)
                joined_at.setdefault(record.id, pair.created)
            elif pair.key.startswith(self._nodes):
                member = unpack_member(pair.key, pair.value)
                members[member.id] = member
                leased.add(member.id)
                joined_at.setdefault(member.id, pair.created)
        stored = next((pair for pair in pairs if pair.key == self.map), None)
        return View(
            revision=max((pair.changed for pair in pairs), default=0),
            epoch=stored.changed if stored else 0,
            members=members,
            assignments=unpack_map(stored.key, stored.value) if stored else View().assignments,
            joined_at=joined_at,
            failsafes=failsafes,
            lapsed=frozenset(members.keys() - leased),
        )
