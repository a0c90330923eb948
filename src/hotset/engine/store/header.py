"""A store's header: its settings, and what it needs of the machine.

The settings that can change have two places, and a serial number says which is in force. A change
fills the other place and then counts the number up, so a death leaves the old settings or the new.
"""

import os
import platform
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from hotset.engine.policies import POLICIES, check_policy
from hotset.engine.store.ceiling import ceiling_for
from hotset.engine.store.extent import Extent, extent_of
from hotset.engine.store.geometry import (
    FIRST_RESIZABLE_LAYOUT,
    HEADER_SIZE,
    PAGE_SIZE,
    SETTINGS_OFFSET,
    Geometry,
    check_room,
    check_size,
    default_shards,
    history_size,
    lay_out,
)
from hotset.engine.store.namespaces import monotonic_offset_ns
from hotset.errors import StoreError
from hotset.units import format_size

# Raise this whenever a process of the last version would misread a store, and keep that
# version's fixture opening. Version 3 is version 4 with settings that cannot change. Version 2
# also has no alarms, no dated entries and an epoch of zero. Version 1 also has no sampling ring,
# journal, tinylfu or watches, and no entry that is compressed or has client flags or a version.
LAYOUT_VERSION = 4

_MAGIC = b"hotset\0\0"
_PREFIX = struct.Struct("<8sI")  # the same in every version
_FIELDS = struct.Struct("<8sI32s40sQQII32sq?q")
# Zeros if an older hotset made the store: the C library, the offset of the maker's monotonic clock,
# the clock origin that the offset goes with, since an older hotset may write another, and the
# ceiling.
_LATER_FIELDS = struct.Struct("<8sqqQ")
_SERIAL = struct.Struct("=Q")
_SETTINGS = struct.Struct("=QIIQ")  # max_bytes, max_entries, policy and extra_pages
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


def check_entries(max_entries: int | None) -> None:
    if max_entries is not None and not 1 <= max_entries <= _MAX_ENTRIES:
        raise ValueError(f"max_entries is {max_entries}, but must be from 1 to {_MAX_ENTRIES}")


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
    ceiling: int = 0  # the largest that `max_bytes` can become; by default, itself
    first_max_bytes: int = 0  # the size that it was made with, which its rings suit
    extra_pages: int = 0  # of the pool, beyond its size's, so that a change loses no entry

    def __post_init__(self) -> None:
        for name in "ceiling", "first_max_bytes":
            object.__setattr__(self, name, getattr(self, name) or self.max_bytes)
        check_policy(self.policy)
        check_entries(self.max_entries)
        check_size(self.max_bytes, self.shards)
        check_size(self.ceiling, self.shards)
        if self.max_bytes > self.ceiling:
            raise ValueError(
                f"max_bytes is {format_size(self.max_bytes)}, but this store can grow only to "
                f"{format_size(self.ceiling)} while it is in use. Stop its users, and start them "
                "with the new size."
            )
        check_room(self.extent.pool_pages, self.max_bytes, self.shards)

    @classmethod
    def new(
        cls,
        max_bytes: int,
        max_entries: int | None = None,
        policy: str | None = None,
        shards: int | None = None,
        *,
        has_rings: bool = False,
        version: int = LAYOUT_VERSION,
    ) -> Self:
        if shards is None:
            shards = default_shards(max_bytes, max_entries)
        policy = "lru" if policy is None else policy
        ceiling = ceiling_for(max_bytes) if version >= FIRST_RESIZABLE_LAYOUT else max_bytes
        return cls(
            max_bytes,
            max_entries,
            shards,
            policy,
            has_rings=has_rings,
            version=version,
            ceiling=ceiling,
        )

    def changed(self, **settings: Any) -> Self:
        """With another `max_bytes`, `max_entries` or `policy`. Growing never shrinks the pool."""
        new = replace(self, extra_pages=0, **settings)
        if new.max_bytes < self.max_bytes or (new.has_history and not self.has_history):
            return new
        return new.with_pool_of(self.extent.pool_pages)

    def with_pool_of(self, pages: int) -> Self:
        """With at least so many pages in its pool, as far as its ceiling allows."""
        lacking = max(pages - self.extent.pool_pages, 0)
        return replace(self, extra_pages=self.extra_pages + lacking)

    @property
    def is_resizable(self) -> bool:
        return self.version >= FIRST_RESIZABLE_LAYOUT

    @property
    def has_history(self) -> bool:
        return self.policy == "tinylfu"

    @cached_property
    def geometry(self) -> Geometry:
        history = history_size(self.ceiling, self.shards)
        if not self.is_resizable:
            history = history_size(self.max_bytes, self.shards, self.max_entries)
            history = history if self.has_history else 0
        rings_for = self.first_max_bytes if self.has_rings else None
        return lay_out(self.ceiling, self.shards, self.version, history, rings_for)

    @cached_property
    def extent(self) -> Extent:
        """How much of its geometry it uses."""
        room = self.geometry
        if not self.is_resizable:
            return Extent(room.pool_pages, room.directory_length, room.history_size)
        history = history_size(self.max_bytes, self.shards) if self.has_history else 0
        extent = extent_of(self.max_bytes, self.shards, self.version, history, self.has_rings)
        pool_pages = min(extent.pool_pages + self.extra_pages, room.pool_pages)
        return extent._replace(pool_pages=pool_pages)

    @property
    def table_bytes(self) -> int:
        """The part of its size that is not the pool's."""
        return max(self.max_bytes // PAGE_SIZE - self.extent.pool_pages, 0) * PAGE_SIZE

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
            self.first_max_bytes,
            self.max_entries or 0,
            self.shards,
            POLICIES.index(self.policy),
            self.seed,
            self.clock_origin_ns,
            self.has_rings,
            self.epoch_ms,
        )
        ceiling = self.ceiling if self.is_resizable else 0
        return fields + _LATER_FIELDS.pack(self.libc.encode(), *clock, ceiling)

    def pack_settings(self) -> bytes:
        """Those that can change."""
        policy = POLICIES.index(self.policy)
        return _SETTINGS.pack(self.max_bytes, self.max_entries or 0, policy, self.extra_pages)

    def with_settings(self, packed: bytes) -> Self:
        max_bytes, max_entries, policy, extra_pages = _SETTINGS.unpack_from(packed)
        return replace(
            self,
            max_bytes=max_bytes,
            max_entries=max_entries or None,
            policy=POLICIES[policy],
            extra_pages=extra_pages,
        )

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """The clock origin is converted to this process's time namespace, if it can be."""
        if len(data) < HEADER_SIZE or not data.startswith(_MAGIC):
            raise StoreError("it is cut short, or is not a hotset store")
        _, version = _PREFIX.unpack_from(data)
        if not 1 <= version <= LAYOUT_VERSION:
            raise StoreError(
                f"it has layout version {version}, and this hotset reads only versions 1 to "
                f"{LAYOUT_VERSION}; a newer hotset may read it"
            )
        _, _, made_on, boot, *fields = _FIELDS.unpack_from(data)
        max_bytes, max_entries, shards, policy, seed, origin, has_rings, epoch = fields
        libc, its_offset, its_origin, ceiling = _LATER_FIELDS.unpack_from(data, _FIELDS.size)
        _require_same_locks(_text(made_on), _platform_field())
        _require_same_locks(_text(libc) or _this_libc(), _this_libc())
        offset, is_clock_known = monotonic_offset_ns(), False
        if offset is not None and its_origin == origin:
            origin, is_clock_known = origin + its_offset - offset, True
        try:
            settings = max_bytes, max_entries or None, shards, POLICIES[policy]
            header = cls(
                *settings,
                seed=seed,
                clock_origin_ns=origin,
                boot=_text(boot),
                has_rings=has_rings,
                version=version,
                epoch_ms=epoch,
                is_clock_known=is_clock_known,
                libc=_text(libc),
                ceiling=ceiling,
            )
            return header.with_settings(_settings_in(data)) if header.is_resizable else header
        except (ValueError, IndexError):
            raise StoreError("its header is damaged, or is from a newer hotset") from None


def _settings_in(data: bytes) -> bytes:
    (serial,) = _SERIAL.unpack_from(data, SETTINGS_OFFSET)
    return data[SETTINGS_OFFSET + _SERIAL.size + serial % 2 * _SETTINGS.size :]


def _require_same_locks(its: str, ours: str) -> None:
    if its != ours:
        raise StoreError(f"its locks are those of {its!r}, and this is {ours!r}")


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode(errors="replace")
