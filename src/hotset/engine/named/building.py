"""Builds a named store in its draft file: an empty one, or a copy of the one that it replaces.

The caller has the draft's lock. The draft is renamed last, so a death leaves the name as it was.
"""

import errno
import fcntl
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hotset.cgroups import warn_if_over_memory_limit
from hotset.engine.named.files import name_in
from hotset.engine.named.store import NamedStore, NoSpace, free_space
from hotset.engine.resizing.copy import copy_entries
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.extent import ranges_in_use
from hotset.engine.store.geometry import HEADER_SIZE, PAGE_SIZE, STORE_STATE_SIZE
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store, allocate
from hotset.errors import StoreError
from hotset.units import format_size

log = logging.getLogger("hotset")

# Other shards leave other pages part-filled: up to one for each size class in each shard.
_PART_FILLED_PAGES = 64
_MARGIN = 100  # one page in so many, for an index that is at another point in its growth


def build(
    path: Path, draft: int, header: Header, fill: Callable[[Store], object] = id
) -> NamedStore:
    """Make a store, let `fill` write to it, and give it the name. The caller is then its user."""
    warn_if_over_memory_limit(f'store "{name_in(path)}"', header.max_bytes)  # this may be the end
    os.ftruncate(draft, 0)  # a builder may have died here
    os.fchmod(draft, 0o600)
    os.ftruncate(draft, header.geometry.size)
    try:
        if header.max_bytes > free_space(path):  # or it would fill the folder to find that out
            raise OSError(errno.ENOSPC, "")
        for addresses in ranges_in_use(header.geometry, header.extent):
            allocate(draft, addresses.start, len(addresses))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        os.ftruncate(draft, 0)
        raise NoSpace.for_store(path, format_size(header.max_bytes)) from None
    store = NamedStore(path, draft, header)
    store.format()
    fill(store)
    store.namespaces.join(draft)
    fcntl.flock(draft, fcntl.LOCK_SH)
    path.with_suffix(".draft").rename(path)
    return store


def rebuild(old: NamedStore, draft: int, header: Header) -> NamedStore:
    """Replace a store that nobody else has open by a copy with another header.

    Raises:
        StoreError: There is no room for the copy, or it would lose entries although it is no
            smaller. The old store is as it was.
    """
    may_evict = _is_smaller(header, old.header)
    header = replace(header, seed=old.header.seed)  # by which a data folder knows its store
    if not may_evict and header.is_resizable:
        header = header.with_pool_of(_pages_to_copy(old, header))

    def copy(source: Store, target: Store) -> None:
        if copy_entries(source, target, on_progress=lambda: os.utime(draft)) and not may_evict:
            raise StoreError("not all of its entries fit in a copy")

    needed, free = header.max_bytes + header.extra_pages * PAGE_SIZE, free_space(old.path)
    if free < needed <= free + old.file.st_blocks * 512 - PAGE_SIZE:
        copy(old, source := create_store(header))
        # There is room for only one of the two, so a death from here on loses the entries.
        old.mark_replaced()
        old.release(range(HEADER_SIZE + STORE_STATE_SIZE, len(old.memory)))
    else:
        source = old
    store = build(old.path, draft, header, lambda target: copy(source, target))
    old.mark_replaced()
    if header.version > old.header.version:
        log.warning(
            'store "%s" was upgraded from layout %d, so an older hotset can no longer open it',
            name_in(old.path),
            old.header.version,
        )
    return store


def _is_smaller(new: Header, old: Header) -> bool:
    return (
        new.max_bytes < old.max_bytes
        or (new.max_entries is not None and new.max_entries < (old.max_entries or 2**32))
        or (new.has_history and not old.has_history)
        or (new.version < old.version and old.extra_pages > 0)
    )


def _pages_to_copy(old: Store, header: Header) -> int:
    pages = (old.used_bytes - old.header.table_bytes) // PAGE_SIZE
    more_shards = max(header.shards - old.header.shards, 0)
    return pages + pages // _MARGIN + header.shards + more_shards * _PART_FILLED_PAGES
