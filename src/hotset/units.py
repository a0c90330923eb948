"""Sizes and durations as people write them."""

import re
from decimal import Decimal

_QUANTITY = re.compile(r"\s*(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*([a-z]*)\s*", re.ASCII)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: 1024**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix in ("", "b", "i", "ib")
}
_MILLISECONDS = {"ms": 1, "": 1000, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}


def _scaled(text: str, units: dict[str, int]) -> Decimal | None:
    match = _QUANTITY.fullmatch(text.lower())
    return Decimal(match[1]) * units[match[2]] if match and match[2] in units else None


def parse_size(text: str) -> int:
    """The bytes in "4096", "64mb" or "1.5 GiB". Every unit is a power of 1024."""
    size = _scaled(text, _BYTES)
    if size is None:
        raise ValueError(f"{text!r} is not a size such as 4096, 64MiB or 1.5GB")
    return int(size)


def parse_duration(text: str) -> int:
    """The milliseconds, rounded up, in "250ms" or "5m". A bare number is seconds."""
    duration = _scaled(text, _MILLISECONDS)
    if duration is None:
        raise ValueError(f"{text!r} is not a duration such as 250ms, 30s, 5m, 2h or 1d")
    return int(duration) + (duration % 1 > 0)


def format_size(size: int) -> str:
    """Bytes in the largest binary unit that they fill, such as "1.5 MiB"."""
    for power, unit in (4, "TiB"), (3, "GiB"), (2, "MiB"), (1, "KiB"):
        if size >= 1024**power:
            return f"{size / 1024**power:.2f}".rstrip("0").rstrip(".") + f" {unit}"
    return f"{size} B"


def format_duration(milliseconds: int) -> str:
    """An exact duration in the largest unit that divides it, as `parse_duration` reads it."""
    unit = next(u for u in ("d", "h", "m", "s", "ms") if milliseconds % _MILLISECONDS[u] == 0)
    return f"{milliseconds // _MILLISECONDS[unit]}{unit}"


def format_seconds(seconds: float) -> str:
    """A measured time, to three digits."""
    units = (1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")
    scale, unit = next((each for each in units if seconds >= each[0] * 0.9995), units[-1])
    return f"{seconds / scale:.3g} {unit}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 key" or "1,024 keys"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
