"""Stores that are the same in every run, so that an input always does the same."""

import time

from hotset.engine.store.anonymous import create_store
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header
from hotset.persistence.dumper import Dumper
from hotset.persistence.records import unpack_entries

NOW = 1_700_000_000_000  # in Unix milliseconds
ROOMY, CRAMPED = 256 * 1024, 128 * 1024

_YEAR = 365 * 86_400_000


def _header(max_bytes):
    origin = (NOW - _YEAR) * 10**6 - time.monotonic_ns()
    return Header(max_bytes, None, 2, "lru", bytes(range(32)), origin, epoch_ms=NOW - 2 * _YEAR)


def still_store(max_bytes=ROOMY):
    """Its seed is fixed, and its clock stands at NOW."""
    store = create_store(_header(max_bytes))
    store.advance_clock(0)
    Database(store).set(b"clock", b"", ttl=1)  # only a deadline shows where it has stopped
    (entry,) = entries_of(store)
    Database(store).delete(entry.key)
    store.advance_clock(NOW - (entry.deadline - 1))
    return store


def entries_of(store):
    return [entry for payload in Dumper(store) for entry in unpack_entries(payload)]


def state_of(entries):
    """All that is stored, apart from the order of use."""
    return {
        (e.database, e.key): (e.value, e.is_compressed, e.kind, e.deadline, e.client_flags)
        for e in entries
    }
