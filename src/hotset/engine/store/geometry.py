"""Divides a mapping into its regions, from nothing but the settings in its header.

    header | store state | shard states | owners | hints | page table | alarms
    | index directories | sampling ring | journal
    | each shard's first index page | the pool | policy histories

The regions have room for the store's ceiling. `extent` says how much of them its size uses. Before
layout 4 the ceiling was the size, and the histories lay before the sampling ring.

Every result here is part of the layout.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

from hotset.units import format_size

PAGE_SIZE = 4096
MIN_BYTES = 64 * 1024
MAX_BYTES = 256 * 1024**3  # 2**32 handles of 64 bytes, the size of an index bucket
MAX_SHARDS = 64
FIRST_RESIZABLE_LAYOUT = 4

HEADER_SIZE = 512
SETTINGS_OFFSET = 256  # in the header, of those that can change
STORE_STATE_SIZE = 512
# The states leave zeroed room for more fields. These are odd numbers of cache
# lines, so that the shards' locks do not compete for one cache set.
SHARD_STATE_SIZES = {1: 101 * 64, 2: 123 * 64, 3: 123 * 64, 4: 123 * 64}  # by layout version
PAGE_RECORD_SIZE = 12
PAGE_NUMBER_SIZE = 4
TIMER_SIZE = 16
SAMPLING_RECORD_SIZES = (128, 16, 128)  # its state, a use and a name
LONGEST_SAMPLING_RING = 16 * 1024  # uses
JOURNAL_STATE_SIZE = 256
LONGEST_JOURNAL = 4 * 1024**2  # some tens of milliseconds of the fastest writers' keys
FAN_OUT = 64  # pages to a group, and hints to a word

_CACHE_LINE = 64
_FEWEST_POOL_PAGES = 6
_SMALLEST_ENTRY = 20
_LARGEST_ENTRY = 1024
_CHUNK_AND_BUCKET_SIZES = (4096, 2048, 1024, 512, 64)
# A shard keeps a part-filled page for each size in use. With 2 MiB they waste a few percent.
_BYTES_PER_SHARD = 2 * 1024**2
# With this many entries each, shards evict nearly as one policy over all keys would.
_ENTRIES_PER_SHARD = 4096
# More shards slow the commands that lock them all, so only large stores get more.
_USUAL_SHARDS = 16
_BYTES_PER_EXTRA_SHARD = 64 * 1024**2
# tinylfu's sketches want 8.5 bytes an entry, and a shard may hold more than its share.
_HISTORY_PER_ENTRY = 10
# That is this part of entries of 270 bytes. Beside smaller ones the sketches remember less,
# which costs about as many hits as giving them more of the memory would.
_HISTORY_DIVISOR = 32
_BYTES_PER_SAMPLED_USE = 2048  # so that the sampling ring takes at most 1% of a store
_JOURNAL_DIVISOR = 64
_USES_PER_NAME = 32
_FEWEST_NAMES = 16


def default_shards(max_bytes: int, max_entries: int | None) -> int:
    shards = min(max_bytes // _BYTES_PER_SHARD, _USUAL_SHARDS)
    shards = max(shards, min(max_bytes // _BYTES_PER_EXTRA_SHARD, MAX_SHARDS))
    if max_entries is not None:
        shards = min(shards, max_entries // _ENTRIES_PER_SHARD)
    return _power_of_two_below(shards)


def history_size(max_bytes: int, shards: int, max_entries: int | None = None) -> int:
    """For each shard of a tinylfu store.

    From layout 4 on it leaves `max_entries` out, or raising that could evict entries.
    """
    size = min(max_bytes // _HISTORY_DIVISOR, (max_entries or max_bytes) * _HISTORY_PER_ENTRY)
    return (size // shards // _CACHE_LINE + 2) * _CACHE_LINE


def sampling_length(max_bytes: int) -> int:
    return min(_power_of_two_below(max_bytes // _BYTES_PER_SAMPLED_USE), LONGEST_SAMPLING_RING)


def sampling_names(length: int) -> int:
    return max(length // _USES_PER_NAME, _FEWEST_NAMES)


def sampling_size(length: int) -> int:
    state, use, name = SAMPLING_RECORD_SIZES
    return state + length * use + sampling_names(length) * name if length else 0


def journal_length(max_bytes: int) -> int:
    return min(_power_of_two_below(max_bytes // _JOURNAL_DIVISOR), LONGEST_JOURNAL)


@dataclass(frozen=True)
class Geometry:
    """Offsets are in bytes from the start of the mapping."""

    size: int  # of the mapping
    shards: int
    page_count: int  # up to the end of the largest pool
    handle_shift: int
    block_sizes: tuple[int, ...]  # by size class
    alarm_size: int  # for each page
    directory_length: int  # for each shard
    history_size: int  # for each shard
    sampling_length: int
    journal_length: int
    shard_state_size: int
    shard_states: int
    owners: int
    group_hints: int
    region_hints: int
    page_table: int
    alarms: int
    directories: int
    histories: int
    sampling_ring: int
    journal: int
    first_index_page: int
    first_pool_page: int

    @property
    def pool_pages(self) -> int:
        """The most that there is room for."""
        return self.page_count - self.first_pool_page


def check_size(max_bytes: int, shards: int) -> None:
    if not MIN_BYTES <= max_bytes <= MAX_BYTES:
        raise ValueError(
            f"max_bytes is {format_size(max_bytes)}, but it covers the store's own tables "
            f"and must be from {format_size(MIN_BYTES)} to {format_size(MAX_BYTES)}"
        )
    if not 1 <= shards <= MAX_SHARDS:
        raise ValueError(f"shards is {shards}, but must be from 1 to {MAX_SHARDS}")


def check_room(pool_pages: int, max_bytes: int, shards: int) -> None:
    if pool_pages < _FEWEST_POOL_PAGES:
        raise ValueError(
            f"{shards} shards leave no room for entries in {format_size(max_bytes)}. "
            "Lower shards where the store is opened, or raise max_bytes."
        )


@lru_cache(maxsize=64)
def lay_out(
    ceiling: int, shards: int, version: int, history_size: int, rings_for: int | None
) -> Geometry:
    """`rings_for` is the size of store that the sampling ring and the journal are to suit."""
    sampled = sampling_length(rings_for) if rings_for else 0
    journaled = journal_length(rings_for) if rings_for else 0
    pages = ceiling // PAGE_SIZE
    groups = divide_up(pages, FAN_OUT)
    group_words = divide_up(groups, FAN_OUT)
    # Even the smallest entries need under a third of the pages for their index.
    # Half leaves room for a shard with more than its share.
    directory_length = pages // 2 // shards + 1
    shift = max(2, (ceiling - 1).bit_length() - 32)
    alarm_size = 0
    if version >= 3:
        alarm_size = max(TIMER_SIZE, 1 << shift)  # each needs a handle of its own
        # An odd number of cache lines, as for the shards' states.
        lines = divide_up(directory_length * PAGE_NUMBER_SIZE, _CACHE_LINE) | 1
        directory_length = lines * _CACHE_LINE // PAGE_NUMBER_SIZE
    # Histories need no handles. After the pool, they take none from a store that has no history.
    are_histories_last = version >= FIRST_RESIZABLE_LAYOUT
    sizes = [
        HEADER_SIZE + STORE_STATE_SIZE,
        shards * SHARD_STATE_SIZES[version],
        groups * FAN_OUT,
        group_words * 8,
        divide_up(group_words, FAN_OUT) * 8,
        pages * PAGE_RECORD_SIZE,
        (pages + 1) * alarm_size,  # a Timer lies a header's length past its handle
        shards * directory_length * PAGE_NUMBER_SIZE,
        0 if are_histories_last else shards * history_size,
        sampling_size(sampled),
        journaled and JOURNAL_STATE_SIZE + journaled,
    ]
    *starts, histories, sampling_ring, journal, end = accumulate(
        divide_up(size, _CACHE_LINE) * _CACHE_LINE for size in sizes
    )
    states, owners, group_hints, region_hints, page_table, alarms, directories = starts
    first_index_page, size = divide_up(end, PAGE_SIZE), pages * PAGE_SIZE
    if are_histories_last:
        histories, size = size, size + divide_up(shards * history_size, PAGE_SIZE) * PAGE_SIZE
    return Geometry(
        size=size,
        shards=shards,
        page_count=pages,
        handle_shift=shift,
        block_sizes=_CHUNK_AND_BUCKET_SIZES + _entry_sizes(1 << shift),
        alarm_size=alarm_size,
        directory_length=directory_length,
        history_size=history_size,
        sampling_length=sampled,
        journal_length=journaled,
        shard_state_size=SHARD_STATE_SIZES[version],
        shard_states=states,
        owners=owners,
        group_hints=group_hints,
        region_hints=region_hints,
        page_table=page_table,
        alarms=alarms,
        directories=directories,
        histories=histories,
        sampling_ring=sampling_ring,
        journal=journal,
        first_index_page=first_index_page,
        first_pool_page=first_index_page + shards,
    )


def divide_up(amount: int, unit: int) -> int:
    return -(-amount // unit)


def _entry_sizes(unit: int) -> tuple[int, ...]:
    """For each number of blocks on a page, the largest block that allows it."""
    counts = range(PAGE_SIZE // _LARGEST_ENTRY, PAGE_SIZE // _SMALLEST_ENTRY + 1)
    sizes = {PAGE_SIZE // count // unit * unit for count in counts}
    return tuple(sorted(size for size in sizes if size >= _SMALLEST_ENTRY))


def _power_of_two_below(amount: int) -> int:
    """The largest that is not above the amount, and at least 1."""
    return 1 << (max(amount, 1).bit_length() - 1)
