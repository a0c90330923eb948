"""What commands need of replication and of a cluster."""

import re
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hotset.commands.dispatch.client import Client

HOST_NAME = re.compile(r"[\w.:%-]{1,255}", re.ASCII)
NO_LEASE = "CLUSTERDOWN this node has no valid lease from etcd"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class ReplicaStatus:
    """A replica of this server, as this server sees it."""

    address: Address
    is_whole: bool
    offset: int
    lag_bytes: int
    lag_seconds: float  # the age of the oldest write that it has not confirmed


@dataclass(frozen=True)
class PrimaryStatus:
    """The server that this one is a replica of."""

    address: Address
    state: str  # as ROLE says it: "connecting", "sync" or "connected"
    offset: int
    silent_seconds: float
    is_copied: bool  # whole, as it was at some time


@dataclass(frozen=True)
class Role:
    feed_id: str
    offset: int
    primary: PrimaryStatus | None
    replicas: list[ReplicaStatus]
    full_syncs: int
    resumed_syncs: int


class SyncRequest(NamedTuple):
    """What a replica asks for. Groups of slots are sets of their numbers."""

    name: str
    port: int
    node_id: str  # of the primary, if it is to be a cluster's node
    feed_id: str
    offset: int
    wanted: frozenset[int]
    whole: frozenset[int]  # those that it has, up to that offset of that feed


class BatchRequest(NamedTuple):
    """What a replica says when it asks for a batch. The defaults are for the first release's."""

    format_version: int = 1  # the newest that it reads
    unapplied: bytes = b""  # a bitmap of the last batch's records whose keys it lacks
    missing_keys: bytes | None = None  # the same of the last use report, unless it takes none


@dataclass(frozen=True)
class Node:
    id: str
    address: Address
    is_self: bool
    is_draining: bool
    slots: int
    copied_slots: int
    lag_bytes: int | None  # of its copies of this node's slots, if it has any
    lag_seconds: float | None
    problem: str | None  # why this node has never been able to reach it


@dataclass(frozen=True)
class Topology:
    name: str
    is_serving: bool  # this node's lease, or the others' promises, are surely valid
    is_settled: bool  # every slot and every copy is where it belongs
    epoch: int
    replicas: int
    unserved_slots: int
    nodes: list[Node]
    is_frozen: bool = False  # it serves without etcd, and no slot can move

    @property
    def state(self) -> str:
        return "ok" if self.is_serving and not self.unserved_slots else "fail"

    def as_document(self) -> dict[str, object]:
        """For JSON."""
        nodes = [vars(node) | {"address": str(node.address)} for node in self.nodes]
        return vars(self) | {"state": self.state, "nodes": nodes}

    @property
    def is_stranded(self) -> bool:
        """Whether this node has no slots, and can reach none of the others that have."""
        return any(node.slots for node in self.nodes) and all(
            node.problem for node in self.nodes if node.slots
        )


class Replication(Protocol):
    """Coroutines run on the event loop. Any thread may call the rest."""

    def role(self) -> Role: ...

    async def follow(self, primary: Address | None) -> None: ...

    async def start_stream(
        self, client: Client, request: SyncRequest
    ) -> tuple[str, bool, list[str]]:
        """The feed's id, whether the replica goes on from its offset, and who is upstream."""

    async def next_batch(
        self, client: Client, request: BatchRequest
    ) -> tuple[int, bool, bytes, bytes]:
        """An offset, whether the replica is whole there, the records up to it, and a use report."""

    async def wait(self, client: Client, wanted: int, seconds: float) -> int:
        """How many replicas have all writes so far."""


class Cluster(Protocol):
    """Coroutines run on the event loop. Any thread may call the rest."""

    @property
    def id(self) -> str: ...

    def topology(self) -> Topology: ...

    def ranges(self) -> list[tuple[int, int, str, Address]]:
        """Each run of slots: its first and last, and its owner's id and address."""

    @property
    def has_lease(self) -> bool: ...

    def broadcast(self, channel: bytes, message: bytes) -> None: ...

    def run_item(self, client: Client, words: list[bytes]) -> tuple[bytes, bool]:
        """A memcached command's reply, and whether it is an error."""

    async def refresh(self) -> None: ...

    async def freeze(self, own_id: str, asker: str, epoch: int) -> None:
        """Promise not to expel the asker for a lease, or raise CommandError."""

    async def drain(self) -> None: ...

    def flush(self, *, everywhere: bool = False) -> Coroutine[object, None, object]: ...
