"""The cache sizes to simulate: numbers of entries, bytes, or shares of the trace."""

import math

from hotset.errors import HotsetError
from hotset.insight.simulation import Size
from hotset.insight.trace import Trace
from hotset.units import parse_size


def parse_cache_size(word: str) -> Size | float:
    """Parse one of --sizes. A percentage gives a float, which is a share of the trace."""
    try:
        if word.endswith("%"):
            size: Size | float = float(word[:-1]) / 100
        elif word.isdecimal():
            if word.startswith("0"):  # as in 10,000
                raise ValueError
            size = Size(int(word), in_bytes=False)
        else:
            size = Size(parse_size(word), in_bytes=word[-1].isalpha())
            if not (size.in_bytes and word[-1] in "bB"):
                raise ValueError
        if not 0 < (size.amount if isinstance(size, Size) else size * 2**40) < 2**62:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"{word!r} is not a number of entries such as 5000, a size such as 64MiB, "
            "or a share such as 5%"
        ) from None
    return size


def resolve_sizes(wanted: list[Size | float], trace: Trace) -> list[Size]:
    """The distinct sizes, in order. A share is of the trace's bytes if most keys have a size."""
    whole = Size(trace.key_count, in_bytes=False)
    if trace.total_bytes and trace.guessed_sizes <= trace.key_count / 2:
        whole = Size(trace.total_bytes, in_bytes=True)
    sizes = [
        each
        if isinstance(each, Size)
        else Size(max(math.floor(each * whole.amount), 1), whole.in_bytes)
        for each in wanted
    ]
    if trace.sizes is None and any(size.in_bytes for size in sizes):
        raise HotsetError(
            "the trace gives no sizes, so --sizes must be in entries. "
            "If a column holds them, name it with --size."
        )
    return sorted(set(sizes), key=lambda size: (size.in_bytes, size.amount))
