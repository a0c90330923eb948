"""What a cluster keeps in etcd: documents for each node, and one map of the slots."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import msgspec

from hotset.commands.services.peers import HOST_NAME, Address
from hotset.engine.hash_slots import GROUPS
from hotset.errors import DataError

FORMAT_VERSION = 1


class Assignment(NamedTuple):
    """Who has a group of slots. The first copy that is alive takes over from a dead owner."""

    owner: str = ""
    copies: tuple[str, ...] = ()


class _Document(msgspec.Struct, frozen=True, kw_only=True):
    version: int = FORMAT_VERSION


class Member(_Document, frozen=True):
    """A node gets a new id with each lease, so an id that has died never comes back."""

    id: str
    host: str
    port: int
    replicas: int
    is_draining: bool = False
    has_failsafe: bool = False

    def __post_init__(self) -> None:
        if not (self.id.isalnum() and HOST_NAME.fullmatch(self.host) and 0 < self.port < 2**16):
            raise ValueError("its id or address is not valid")

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


class FailsafeRecord(Member, frozen=True):
    """Keeps a node a member without its lease. To an older hotset it is just a Member."""

    lease_seconds: int = 0
    seen_revision: int = 0  # it knows of every member that had joined by then
    lock_scope: str = ""  # where it holds its id lock


class _Map(_Document, frozen=True):
    nodes: list[str]
    groups: list[list[int]]  # the owner and the copies, as places in `nodes`


D = TypeVar("D", bound=_Document)


def pack_member(member: Member) -> bytes:
    return msgspec.json.encode(member)


def unpack_member(key: str, data: bytes) -> Member:
    return _decode(key, data, Member)


def unpack_failsafe_record(key: str, data: bytes) -> FailsafeRecord:
    return _decode(key, data, FailsafeRecord)


def pack_map(assignments: Sequence[Assignment]) -> bytes:
    places: dict[str, int] = {}
    groups = [
        [places.setdefault(node, len(places)) for node in (owner, *copies)]
        for owner, copies in assignments
    ]
    return msgspec.json.encode(_Map(list(places), groups))


def unpack_map(key: str, data: bytes) -> list[Assignment]:
    found = _decode(key, data, _Map)
    places = range(len(found.nodes))
    if len(found.groups) != GROUPS or not all(
        group and all(place in places for place in group) for group in found.groups
    ):
        raise DataError(f"{key} in etcd is not hotset's: its groups do not fit its nodes")
    groups = ([found.nodes[place] for place in group] for group in found.groups)
    return [Assignment(owner, tuple(copies)) for owner, *copies in groups]


def _decode(key: str, data: bytes, kind: type[D]) -> D:
    try:
        if (version := msgspec.json.decode(data, type=_Document).version) > FORMAT_VERSION:
            raise DataError(
                f"{key} in etcd has format version {version}, and this hotset reads only up to "
                f"{FORMAT_VERSION}. Use a newer hotset, or another --cluster-name."
            )
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DataError(f"{key} in etcd is not hotset's: {error}") from None
