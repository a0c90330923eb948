"""A store's header: the settings that it was made with, and what it needs of the machine."""

import os
import platform
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

from hotset.engine.policies import POLICIES, check_policy
from hotset.engine.store.geometry import (
    Geometry,
    check_size,
    default_shards,
    history_size,
    lay_out,
)
from hotset.engine.store.namespaces import monotonic_offset_ns
from hotset.errors import StoreError

# Raise this whenever a process of the last version would misread a store, and keep that
# version's fixture opening. Version 2 is version 3 with no alarms, no dated entries and an epoch
# of zero. Version 1 also has no sampling ring, journal, tinylfu or watches, and no entry that is
# compressed or has client flags or a version.
LAYOUT_VERSION = 3

_MAGIC = b"hotset\0\0"
_PREFIX = struct.Struct("<8sI")  # the same in every version
_FIELDS = struct.Struct("<8sI32s40sQQII32sq?q")
# Zeros if an older hotset made the store: the C library, the offset of the maker's monotonic clock,
# and the clock origin that the offset goes with, since an older hotset may write another.
_LATER_FIELDS = struct.Struct("<8sqq")
# Two readings of the clock origin differ by less, unless the clocks have moved apart.
_CLOCK_TOLERANCE_NS = 50 * 10**6
_MAX_ENTRIES = 2**32 - 1
FIRST_TIME_MS = 1000  # of a new store, whose time must stay above zero


def _this_libc() -> str:
    """Processes can share a mutex only if they agree on what its bytes mean."""
    with suppress(OSError, ValueError):  # musl knows the name, and has no value for it
        if os.confstr("CS_GNU_LIBC_VERSION"):
            return "glibc"
    return "musl"


def _platform_field() -> str:
    """An older hotset takes every C library for glibc, and refuses a store that names another."""
    return f"glibc-{platform.machine()}"


def _this_boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except (FileNotFoundError, PermissionError):
        return ""


# As the engine reads them. Users' tests often replace `time.time_ns` and `time.monotonic_ns`.
_unix_ns = partial(time.clock_gettime_ns, time.CLOCK_REALTIME)
_monotonic_ns = partial(time.clock_gettime_ns, time.CLOCK_MONOTONIC)


def _clock_origin() -> int:
    return _unix_ns() - _monotonic_ns()


def _epoch() -> int:
    return _unix_ns() // 10**6 - FIRST_TIME_MS


@dataclass(frozen=True)
class Header:
    max_bytes: int
    max_entries: int | None
    shards: int
    policy: str
    seed: bytes = field(default_factory=lambda: os.urandom(32), repr=False)
    clock_origin_ns: int = field(default_factory=_clock_origin)  # the Unix time of monotonic zero
    boot: str = field(default_factory=_this_boot)
    has_rings: bool = False  # a sampling ring and a journal; an anonymous store's are outside it
    version: int = LAYOUT_VERSION
    epoch_ms: int = field(default_factory=_epoch)  # the Unix time of the store's time zero
    is_clock_known: bool = True  # the origin is surely right for this process's time namespace
    libc: str = field(default_factory=_this_libc)  # empty if an older hotset made the store

    def __post_init__(self) -> None:
        check_policy(self.policy)
        if self.max_entries is not None and not 1 <= self.max_entries <= _MAX_ENTRIES:
            raise ValueError(
                f"max_entries is {self.max_entries}, but must be from 1 to {_MAX_ENTRIES}"
            )
        check_size(self.max_bytes, self.shards)
        _ = self.geometry  # which refuses more shards than fit

    @classmethod
    def new(
        cls,
        max_bytes: int,
        max_entries: int | None = None,
        policy: str | None = None,
        shards: int | None = None,
        *,
        has_rings: bool = False,
    ) -> Self:
        if shards is None:
            shards = default_shards(max_bytes, max_entries)
        policy = "lru" if policy is None else policy
        return cls(max_bytes, max_entries, shards, policy, has_rings=has_rings)

    @property
    def geometry(self) -> Geometry:
        history = history_size(self.max_bytes, self.max_entries, self.shards)
        return lay_out(
            self.max_bytes,
            self.shards,
            self.version,
            history if self.policy == "tinylfu" else 0,
            self.has_rings,
        )

    @property
    def is_from_another_boot(self) -> bool:
        """If so, its locks have no holders and its monotonic times mean nothing."""
        boot = _this_boot()
        return bool(boot and self.boot) and boot != self.boot

    @property
    def may_be_on_another_clock(self) -> bool:
        """Whether its origin seems to be for another time namespace, which it does not name."""
        drift = abs(self.clock_origin_ns - _clock_origin())
        return not self.is_clock_known and drift > _CLOCK_TOLERANCE_NS

    def for_this_clock(self) -> Self:
        """For a store that nobody has open: its time goes on by the system's clock."""
        earliest = (self.epoch_ms + FIRST_TIME_MS) * 10**6 - _monotonic_ns()
        origin = max(_clock_origin(), earliest)
        return replace(self, clock_origin_ns=origin, boot=_this_boot(), is_clock_known=True)

    def pack(self) -> bytes:
        offset = monotonic_offset_ns()
        clock = (0, 0) if offset is None else (offset, self.clock_origin_ns)
        fields = _FIELDS.pack(
            _MAGIC,
            self.version,
            _platform_field().encode(),
            self.boot.encode(),
            self.max_bytes,
            self.max_entries or 0,
            self.shards,
            POLICIES.index(self.policy),
            self.seed,
            self.clock_origin_ns,
            self.has_rings,
            self.epoch_ms,
        )
        return fields + _LATER_FIELDS.pack(self.libc.encode(), *clock)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """The clock origin is converted to this process's time namespace, if it can be."""
        if len(data) < _FIELDS.size + _LATER_FIELDS.size or not data.startswith(_MAGIC):
            raise StoreError("it is cut short, or is not a hotset store")
        _, version = _PREFIX.unpack_from(data)
        if not 1 <= version <= LAYOUT_VERSION:
            raise StoreError(
                f"it has layout version {version}, and this hotset reads only versions 1 to "
                f"{LAYOUT_VERSION}; a newer hotset may read it"
            )
        _, _, made_on, boot, *fields = _FIELDS.unpack_from(data)
        max_bytes, max_entries, shards, policy, seed, origin, has_rings, epoch = fields
        libc, its_offset, its_origin = _LATER_FIELDS.unpack_from(data, _FIELDS.size)
        _require_same_locks(_text(made_on), _platform_field())
        _require_same_locks(_text(libc) or _this_libc(), _this_libc())
        offset, is_clock_known = monotonic_offset_ns(), False
        if offset is not None and its_origin == origin:
            origin, is_clock_known = origin + its_offset - offset, True
        try:
            settings = max_bytes, max_entries or None, shards, POLICIES[policy]
            header = cls(*settings, seed, origin, _text(boot), has_rings, version, epoch)
            return replace(header, is_clock_known=is_clock_known, libc=_text(libc))
        except (ValueError, IndexError):
            raise StoreError("its header is damaged, or is from a newer hotset") from None


def _require_same_locks(its: str, ours: str) -> None:
    if its != ours:
        raise StoreError(f"its locks are those of {its!r}, and this is {ours!r}")


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode(errors="replace")
