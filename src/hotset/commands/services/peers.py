"""What commands and routes need of replication and of a cluster."""

import re
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from hotset.commands.dispatch.client import Client
    from hotset.commands.dispatch.table import Command

HOST_NAME = re.compile(r"[\w.:%-]{1,255}", re.ASCII)
NO_LEASE = "CLUSTERDOWN this node has no valid lease from etcd"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Replica:
    """A server that follows this one, as this one sees it."""

    address: Address
    is_whole: bool
    offset: int
    lag_bytes: int
    lag_seconds: float  # the age of the oldest write that it has not confirmed


@dataclass(frozen=True)
class Primary:
    """The server that this one follows."""

    address: Address
    state: str  # as ROLE says it: "connecting", "sync" or "connected"
    offset: int
    silent_seconds: float
    is_copied: bool  # whole, as it was at some time


@dataclass(frozen=True)
class Role:
    feed_id: str
    offset: int
    primary: Primary | None
    replicas: list[Replica]
    full_syncs: int
    resumed_syncs: int


class Wish(NamedTuple):
    """What a follower asks for. Groups of slots are sets of their numbers."""

    name: str
    port: int
    node_id: str  # of the primary, if it is to be a cluster's node
    feed_id: str
    offset: int
    wanted: frozenset[int]
    whole: frozenset[int]  # those that it has, up to that offset of that feed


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
class Layout:
    name: str
    is_serving: bool  # this node's lease is surely valid
    is_settled: bool  # every slot and every copy is where it belongs
    epoch: int
    replicas: int
    unserved_slots: int
    nodes: list[Node]

    @property
    def state(self) -> str:
        return "ok" if self.is_serving and not self.unserved_slots else "fail"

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

    async def start_stream(self, client: "Client", wish: Wish) -> tuple[str, bool, list[str]]:
        """The feed's id, whether the follower goes on from its offset, and who is upstream."""

    async def next_batch(self, client: "Client") -> tuple[int, bool, bytes]:
        """An offset, whether the follower is whole there, and the records that lead there."""

    async def wait(self, client: "Client", wanted: int, seconds: float) -> int:
        """How many replicas have all writes so far."""


class Cluster(Protocol):
    """Likewise."""

    @property
    def id(self) -> str: ...

    def layout(self) -> Layout: ...

    def ranges(self) -> list[tuple[int, int, str, Address]]:
        """Each run of slots: its first and last, and its owner's id and address."""

    def divert(self, client: "Client", command: "Command", words: list[bytes]) -> object:
        """None if the request may run here. Or else an error, or a coroutine to park."""

    def serves(self, keys: Sequence[bytes]) -> bool: ...

    def broadcast(self, channel: bytes, message: bytes) -> None: ...

    def run_item(self, client: "Client", words: list[bytes]) -> tuple[bytes, bool]:
        """A memcached command's reply, and whether it is an error."""

    async def forward(self, key: bytes, *words: bytes | int) -> object:
        """The reply of the key's owner."""

    async def refresh(self) -> None: ...

    async def drain(self) -> None: ...

    def flush(self, *, everywhere: bool = False) -> Coroutine[object, None, object]: ...
