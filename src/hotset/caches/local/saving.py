"""Writes a Cache's entries to a snapshot and reads them back, encoded as in a store."""

import pickle
from collections.abc import Hashable, Iterable, Iterator
from operator import attrgetter
from typing import Any

from hotset.caches.arguments import as_given
from hotset.caches.encoding import from_stored, to_stored
from hotset.caches.loading.interruptions import is_from_signal_handler
from hotset.caches.tracing import log
from hotset.errors import HotsetError
from hotset.persistence.entries import HOTTEST, Entry, KeyForm, unix_milliseconds
from hotset.persistence.snapshots import (
    AnyPath,
    checked_snapshot,
    entries_in,
    payloads_of,
    write_snapshot,
)

Item = tuple[Any, Any, float | None]  # a key, its value, and the seconds that it has left


def save_items(path: AnyPath, items: Iterable[Item], count: int) -> int:
    """Write items that come coldest first and number about `count`. Return how many they were."""
    saved = 0

    def entries() -> Iterator[Entry]:
        nonlocal saved
        for key, value, ttl in items:
            saved += 1
            name, form = _encode_key(key)
            deadline = None if ttl is None else unix_milliseconds() + round(ttl * 1000)
            rank = HOTTEST * saved // max(count, saved)
            yield Entry(name, *to_stored(value, pickle), deadline, rank=rank, key_form=form)

    write_snapshot(path, payloads_of(entries()))
    return saved


def read_items(path: AnyPath) -> list[Item]:
    """Return the items of database 0 that can be read and have not expired, the coldest first."""
    with checked_snapshot(path) as contents:
        entries = [
            each for each in entries_in(contents) if not (each.database or each.has_expired())
        ]
    entries.sort(key=attrgetter("rank"))
    readable, errors = [], []
    for entry in entries:
        data = entry.plain_value()
        try:
            readable.append((_decode_key(entry), from_stored(data, entry.kind, pickle), entry))
        except Exception as error:  # whatever unpickling raises, as after a class has moved
            if isinstance(error, MemoryError | HotsetError) or is_from_signal_handler(error):
                raise
            errors.append(repr(error))
    if errors:
        log.warning("left out %d unreadable entries of %r: %.200s", len(errors), path, errors[0])
    now = unix_milliseconds()
    return [
        (key, value, None if entry.deadline is None else (entry.deadline - now) / 1000)
        for key, value, entry in readable
    ]


def _encode_key(key: Hashable) -> tuple[bytes, KeyForm]:
    if type(key) is bytes:
        return key, KeyForm.BYTES
    if type(key) is str and key.encode(errors="replace").decode() == key:
        return key.encode(), KeyForm.NAME
    return pickle.dumps(key), KeyForm.PICKLED


def _decode_key(entry: Entry) -> object:
    if entry.key_form == KeyForm.PICKLED:
        return pickle.loads(entry.key)
    return entry.key if entry.key_form == KeyForm.BYTES else as_given(entry.key)
