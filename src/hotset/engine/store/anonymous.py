"""A store in this process's own memory, which is touched only as it fills."""

import mmap
from contextlib import suppress

from hotset.engine.store.geometry import divide_up
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from hotset.errors import StoreError
from hotset.units import format_size

HUGE_PAGE = 2 * 1024**2
_MAP_NORESERVE = 0x4000  # which Python names from 3.13 on


def create_store(header: Header) -> Store:
    size = header.geometry.size
    if size > HUGE_PAGE:  # the kernel aligns a mapping for huge pages only if they fill it
        size = divide_up(size, HUGE_PAGE) * HUGE_PAGE
    # One with no room to grow may be larger than the machine, which the kernel should refuse.
    flags = mmap.MAP_PRIVATE | (_MAP_NORESERVE if header.ceiling > header.max_bytes else 0)
    try:
        memory = mmap.mmap(-1, size, flags=flags)
    except OSError as error:
        raise StoreError(
            f"cannot map {format_size(header.max_bytes)} of memory: {error.strerror}. "
            "Lower max_bytes."
        ) from None
    with suppress(OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)  # a server converts them as it fills
    store = Store(memory, header)
    store.format()
    return store
