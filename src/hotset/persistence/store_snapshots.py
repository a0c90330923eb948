"""Saves a store to a snapshot file, and restores one into it."""

from collections.abc import Callable
from itertools import islice

from hotset.engine.store.store import Store
from hotset.errors import DataError
from hotset.persistence.dumper import Dumper
from hotset.persistence.frames import Contents, Purpose
from hotset.persistence.restorer import Restorer
from hotset.persistence.snapshots import AnyPath, write_snapshot

_RECORDS_PER_STEP = 8192  # a millisecond or so, for which the GIL is held
_FRAMES_PER_STEP = 64


def save_store(store: Store, path: AnyPath) -> int:
    """Write a snapshot of a store, and return the number of entries in it."""
    write_snapshot(path, dumper := Dumper(store))
    return dumper.count


def apply_file(
    restorer: Restorer, file: Contents, on_progress: Callable[[float], object] = int
) -> None:
    """Apply all the records of a file that has been checked. Progress is in its bytes."""
    if file.counts.pickled_keys:
        raise DataError(f"{file.path} is a Cache's, with keys that are neither text nor bytes")
    bytes_per_record = file.end / (file.counts.records or 1)
    is_snapshot, payloads = file.header.purpose == Purpose.SNAPSHOT, file.payloads()
    while group := list(islice(payloads, None if is_snapshot else _FRAMES_PER_STEP)):
        restorer.queue(group, file.counts if is_snapshot else None)
        while count := restorer.advance(_RECORDS_PER_STEP):
            on_progress(count * bytes_per_record)
