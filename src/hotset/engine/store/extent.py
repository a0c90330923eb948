"""The parts of a mapping that a store of some size uses. The rest takes no memory.

On tmpfs, even reading an untouched page takes memory, and is a SIGBUS if there is none. So each
range here is reserved before anything may refer to it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from hotset.engine.store.geometry import (
    FAN_OUT,
    PAGE_NUMBER_SIZE,
    PAGE_RECORD_SIZE,
    PAGE_SIZE,
    Geometry,
    divide_up,
    lay_out,
)

_TABLES_BY_PAGE = 5  # owners, two levels of hints, the page table and alarms
_TIMER_OFFSET = 16  # a Timer lies the length of an entry's header past its handle
_MOST_ROUNDING = 300  # a store gives at most one page in so many to the ends of its ranges


class Extent(NamedTuple):
    pool_pages: int
    directory_length: int  # for each shard
    history_size: int  # for each shard


def extent_of(
    max_bytes: int, shards: int, version: int, history_size: int, has_rings: bool
) -> Extent:
    """What is left for the pool is much as if the store were laid out for just this size."""
    dense = lay_out(max_bytes, shards, version, history_size, max_bytes if has_rings else None)
    history_pages = shards * history_size // PAGE_SIZE
    # A table in a larger room may begin and end within pages that hold nothing else. A named store
    # counts those, so that it fits in a tmpfs of just its size.
    tables = _TABLES_BY_PAGE + shards * (2 if history_size else 1)
    rounding = min(2 * tables, dense.page_count // _MOST_ROUNDING) if has_rings else 0
    return Extent(dense.pool_pages - history_pages - rounding, dense.directory_length, history_size)


def ranges_in_use(geometry: Geometry, extent: Extent) -> Iterator[range]:
    first = geometry.first_pool_page
    yield range(geometry.owners)
    yield range(geometry.region_hints, geometry.page_table)
    yield range(geometry.sampling_ring, first * PAGE_SIZE)
    yield from ranges_of_pages(geometry, first, first + extent.pool_pages)
    for shard in range(geometry.shards):
        yield from ranges_of_shard(geometry, extent, shard)


def ranges_of_pages(geometry: Geometry, first: int, end: int) -> Iterator[range]:
    """Some pages of the pool, and all that the tables say of them."""
    first_group, end_group = first // FAN_OUT, divide_up(end, FAN_OUT)
    yield _rows(geometry.owners, FAN_OUT, first_group, end_group)
    yield _rows(geometry.group_hints, 8, first_group // FAN_OUT, divide_up(end_group, FAN_OUT))
    yield from ranges_while_in_pool(geometry, first, end)


def ranges_of_shard(geometry: Geometry, extent: Extent, shard: int) -> Iterator[range]:
    directory = geometry.directories + shard * geometry.directory_length * PAGE_NUMBER_SIZE
    yield _rows(directory, PAGE_NUMBER_SIZE, 0, extent.directory_length)
    yield _history(geometry, shard)[: extent.history_size]


def range_past_history(geometry: Geometry, extent: Extent, shard: int) -> range:
    return _history(geometry, shard)[extent.history_size :]


def ranges_while_in_pool(geometry: Geometry, first: int, end: int) -> Iterator[range]:
    """What goes when pages leave the pool. Their owners stay, since zeros would mean free pages."""
    yield _rows(geometry.page_table, PAGE_RECORD_SIZE, first, end)
    yield _rows(geometry.alarms + _TIMER_OFFSET, geometry.alarm_size, first, end)
    yield _rows(0, PAGE_SIZE, first, end)


def _history(geometry: Geometry, shard: int) -> range:
    return _rows(geometry.histories, geometry.history_size, shard, shard + 1)


def _rows(table: int, row_size: int, first: int, end: int) -> range:
    return range(table + first * row_size, table + end * row_size)
