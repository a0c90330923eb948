"""What a caller asks of a named store, and what that means for one that already exists.

In a deploy, workers with the old settings and workers with the new start side by side. If each had
its way they would fight. So while others have the store open, a caller can only make it larger.
"""

import os
from dataclasses import asdict, dataclass
from typing import Any

from hotset.engine.policies import check_policy
from hotset.engine.store.geometry import MIN_BYTES, check_size
from hotset.engine.store.header import LAYOUT_VERSION, Header, check_entries
from hotset.units import format_size

DEFAULT_BYTES = 32 * 1024**2  # Docker gives /dev/shm 64 MB
FIRST_RELEASES_LAYOUT = 3

# A store's shards and rings suit the size that it was made with, and any within this factor of it.
_SUITED_FACTOR = 4


@dataclass(frozen=True)
class Wanted:
    """A setting that is None is left as it is, or to its default in a new store."""

    max_bytes: int | None = None
    max_entries: int | None = None
    policy: str | None = None
    shards: int | None = None
    layout: int | None = None  # the version

    def check(self) -> None:
        """Raise ValueError if a setting would be invalid in any store."""
        if self.policy is not None:
            check_policy(self.policy)
        check_size(MIN_BYTES if self.max_bytes is None else self.max_bytes, self.shards or 1)
        check_entries(self.max_entries)

    def new_header(self) -> Header:
        size = DEFAULT_BYTES if self.max_bytes is None else self.max_bytes
        return self._header_with(size, self.max_entries, self.policy, self.shards)

    def differences(self, header: Header) -> dict[str, Any]:
        """The settings that it gives, and that the header does not have."""
        given = asdict(self)
        del given["layout"]
        return {
            name: value
            for name, value in given.items()
            if value is not None and value != getattr(header, name)
        }

    def describe_differences(self, header: Header) -> str:
        return "; ".join(
            f"{name}={_shown(name, getattr(header, name))}, not {_shown(name, value)}"
            for name, value in self.differences(header).items()
        )

    def command_for(self, name: str, header: Header) -> str:
        """The one that makes those of the changes that can be made while the store is in use."""
        flags = [
            f"--{setting.replace('_', '-')} {value}"
            for setting, value in self.differences(header).items()
            if setting != "shards"
        ]
        return f"hotset stores resize {name} {' '.join(flags)}" if flags else ""

    def grown(self, header: Header) -> Header:
        """With those of the differences that can be applied while others use the store."""
        larger = {
            name: value
            for name, value in self.differences(header).items()
            if name in ("max_bytes", "max_entries") and value > (getattr(header, name) or value)
        }
        return header.changed(**larger) if larger else header

    def changed_in_place(self, header: Header) -> Header:
        """With all the differences that need no copy."""
        differences = self.differences(header)
        differences.pop("shards", None)
        return header.changed(**differences)

    def is_news_to(self, header: Header) -> bool:
        """Whether there is anything to do for a caller that finds the store unused."""
        return bool(self.differences(header)) or self.layout not in (None, header.version)

    def needs_copy_of(self, header: Header) -> bool:
        """Whether an unused store is better rebuilt than changed in place."""
        if self.layout not in (None, header.version) or self.shards not in (None, header.shards):
            return True
        if not header.is_resizable:
            return True
        size = self.differences(header).get("max_bytes")
        return size is not None and not (size <= header.ceiling and _suits(header, size))

    def header_for_copy_of(self, old: Header) -> Header:
        size = self.max_bytes or old.max_bytes
        shards = self.shards or (old.shards if _suits(old, size) else None)
        entries, policy = self.max_entries or old.max_entries, self.policy or old.policy
        return self._header_with(size, entries, policy, shards)

    def _header_with(
        self, size: int, entries: int | None, policy: str | None, shards: int | None
    ) -> Header:
        version = self.layout or chosen_layout()
        return Header.new(size, entries, policy, shards, has_rings=True, version=version)


def chosen_layout() -> int:
    """The newest, unless HOTSET_LAYOUT names one that an older release can share."""
    text = os.environ.get("HOTSET_LAYOUT") or str(LAYOUT_VERSION)
    known = [str(version) for version in range(FIRST_RELEASES_LAYOUT, LAYOUT_VERSION + 1)]
    if text not in known:
        raise ValueError(f"HOTSET_LAYOUT is {text!r}, but must be {' or '.join(known)}")
    return int(text)


def _suits(header: Header, size: int) -> bool:
    return max(size / header.first_max_bytes, header.first_max_bytes / size) <= _SUITED_FACTOR


def _shown(setting: str, value: object) -> str:
    if setting == "max_bytes" and isinstance(value, int):
        return f"{value} ({format_size(value)})"
    return str(value)
