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

from hotset.engine.store.store import Store

_HUGE_PAGE = 2 * 1024**2
_MADV_COLLAPSE = 25  # Linux 6.1 and later
_POLL_SECONDS = 1
_LISTEN_SECONDS = 0.002
_QUIET_CPU_SECONDS = 0.0003  # what the listening itself may take


async def convert_to_huge_pages(store: Store) -> None:
    """Returns once the whole store is converted, or at once if the system forbids it."""
    with suppress(OSError):
        if "[never]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            return
        converted = filled = 0
        while converted + _HUGE_PAGE <= len(store.memory):
            await asyncio.sleep(_POLL_SECONDS)
            before, filled = filled, store.used_bytes // _HUGE_PAGE * _HUGE_PAGE
            if converted < filled == before:
                # On a server that is never quiet, this lets the kernel do it at its own pace.
                store.memory.madvise(mmap.MADV_HUGEPAGE, 0, filled)
                while converted < filled and await _is_quiet():
                    with suppress(OSError):
                        store.memory.madvise(_MADV_COLLAPSE, converted, _HUGE_PAGE)
                    converted += _HUGE_PAGE


async def _is_quiet() -> bool:
    before = time.process_time()
    await asyncio.sleep(_LISTEN_SECONDS)
    return time.process_time() - before < _QUIET_CPU_SECONDS
