"""A store in this process's own memory, which is touched only as it fills."""

import mmap
from contextlib import suppress

from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from hotset.errors import StoreError
from hotset.units import format_size


def create_store(header: Header) -> Store:
    try:
        memory = mmap.mmap(-1, header.geometry.size, flags=mmap.MAP_PRIVATE)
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
