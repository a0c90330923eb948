"""Chooses a new store's ceiling: the size up to which it can grow while it is in use.

Room for growth costs only addresses, so it is generous unless those are limited.
"""

import os
import resource
from contextlib import suppress
from pathlib import Path

from hotset.engine.store.geometry import MAX_BYTES
from hotset.units import parse_size

_MOST_GROWTH = 1024
# Above this, handles count in units of more than four bytes, and entries are padded to them.
_LARGEST_WITHOUT_PADDING = 16 * 1024**3
_SHARE_OF_A_LIMIT = 16  # one part in so many
_LIMITS = resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE


def ceiling_for(max_bytes: int) -> int:
    """It is never below the size.

    Raises:
        ValueError: HOTSET_STORE_CEILING is not a size.
    """
    if chosen := os.environ.get("HOTSET_STORE_CEILING"):
        try:
            return max(max_bytes, min(parse_size(chosen), MAX_BYTES))
        except ValueError as error:
            raise ValueError(f"HOTSET_STORE_CEILING: {error}") from None
    wanted = max(min(max_bytes * _MOST_GROWTH, _LARGEST_WITHOUT_PADDING), 2 * max_bytes)
    return max(max_bytes, min(wanted, MAX_BYTES, _most_worth_mapping()))


def _most_worth_mapping() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [resource.getrlimit(kind)[0] for kind in _LIMITS]
    with suppress(OSError):  # in this mode, the kernel charges for what is mapped
        if Path("/proc/sys/vm/overcommit_memory").read_text().strip() == "2":
            limits.append(memory)
    shares = [limit // _SHARE_OF_A_LIMIT for limit in limits if limit != resource.RLIM_INFINITY]
    return min([memory, *shares])
