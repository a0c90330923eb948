"""Moves the filled part of an anonymous store onto huge pages, when no request would wait.

Keys land all over the store, so small pages cost a TLB miss at each step. But a new huge page
takes milliseconds on some virtual machines, so the store grows in small ones. The pool hands
out pages from the bottom up, which makes the filled part one range.
"""

import asyncio
import mmap
import time
from contextlib import suppress
from pathlib import Path

from hotset.engine.store.anonymous import HUGE_PAGE
from hotset.engine.store.extent import ranges_of_pages
from hotset.engine.store.geometry import PAGE_SIZE, divide_up
from hotset.engine.store.store import Store

_MADV_COLLAPSE = 25  # Linux 6.1 and later
_POLL_SECONDS = 1
_LISTEN_SECONDS = 0.002
_QUIET_CPU_SECONDS = 0.0003  # what the listening itself may take


async def convert_to_huge_pages(store: Store) -> None:
    """Returns only if the system forbids it."""
    with suppress(OSError):
        if "[never]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            return
        converted: set[int] = set()
        advised = filled = set[int]()
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            before, filled = filled, _filled_huge_pages(store)
            if filled == before:
                # On a server that is never quiet, this lets the kernel do it at its own pace.
                _advise(store, mmap.MADV_HUGEPAGE, filled - advised)
                _advise(store, mmap.MADV_NOHUGEPAGE, advised - filled)
                advised, converted = filled, converted & filled
                for page in sorted(filled - converted):
                    if not await _is_quiet() or store.is_resizing:
                        break
                    with suppress(OSError):
                        _advise(store, _MADV_COLLAPSE, {page})
                    converted.add(page)


def _filled_huge_pages(store: Store) -> set[int]:
    """The numbers of those that lie wholly within the pages in use, or their rows of a table."""
    header = store.header
    first = header.geometry.first_pool_page
    end = first + (store.used_bytes - header.table_bytes) // PAGE_SIZE
    return {
        page
        for filled in ranges_of_pages(header.geometry, first, end)
        for page in range(divide_up(filled.start, HUGE_PAGE), filled.stop // HUGE_PAGE)
    }


def _advise(store: Store, advice: int, pages: set[int]) -> None:
    for page in sorted(pages):
        store.memory.madvise(advice, page * HUGE_PAGE, HUGE_PAGE)


async def _is_quiet() -> bool:
    before = time.process_time()
    await asyncio.sleep(_LISTEN_SECONDS)
    return time.process_time() - before < _QUIET_CPU_SECONDS
