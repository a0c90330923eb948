"""Records, as a file or a primary gives them. The native readers all agree with the reference."""

import io
from contextlib import suppress
from ctypes import c_ubyte

from hotset.caches.encoding import from_stored
from hotset.engine.hash_slots import GROUPS, SlotSet
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.errors import DataError, StoreError
from hotset.persistence import filters
from hotset.persistence.json_lines import as_lines, read_lines
from hotset.persistence.patches import PatchIndex
from hotset.persistence.records import RecordCounts, pack_entry, unpack_entries
from hotset.persistence.restorer import Restorer
from hotset.replication.format_1 import in_format_1
from tests.fuzz import record_model as model
from tests.fuzz.stores import entries_of, state_of, still_store

_SLOTS = SlotSet(range(0, GROUPS, 2))


def seeds():
    yield from (record.pack() for record in model.PUTS)
    for count in range(len(model.CHANGES) + 1):
        yield model.packed(model.PUTS + model.CHANGES[:count])


def check(data):
    records, is_all = model.leading_records(data)
    assert RecordCounts().add(_fenced(data)) == is_all
    payload = model.packed(records)
    _check_sieves(payload, records)
    _check_loading(payload, records)
    puts = [record for record in records if record.operation == model.PUT]
    for entry in unpack_entries(_fenced(model.packed(puts))):
        _check_entry(entry)


def _fenced(data):
    """A copy with no zero byte after it, so that ASan sees a read of even one byte too many."""
    return memoryview((c_ubyte * len(data)).from_buffer_copy(data)).cast("B") if data else data


def _check_sieves(payload, records):
    assert filters.stored_keys(payload) == [r.key for r in records if r.operation == model.PUT]
    flushes, partial = (model.FLUSH_DATABASE, model.FLUSH_ALL), (model.POSTPONE, model.PATCH)
    changed_in_part = [(r.database, r.key) for r in records if r.operation in partial]
    assert filters.keys_changed_in_part(payload) == changed_in_part
    older, is_all = model.leading_records(in_format_1(still_store(), payload))
    assert is_all
    assert not any(r.operation in partial for r in older)
    ours = [r for r in records if r.operation not in flushes and _SLOTS.among([r.key])]
    assert filters.in_slots(payload, _SLOTS) == model.packed(ours)
    kept, is_all = model.leading_records(filters.without_pickles(payload))
    assert is_all
    state = model.state_after(records)
    expected = {place: each for place, each in state.items() if each[2] != model.PICKLE}
    found = model.state_after(kept)
    assert _without(found, changed_in_part) == _without(expected, changed_in_part)


def _without(state, places):
    return {place: each for place, each in state.items() if place not in places}


def _check_loading(payload, records):
    patched = [(r.database, r.key) for r in records if r.operation == model.PATCH]
    postponements = sum(r.operation == model.POSTPONE for r in records)
    patches = PatchIndex(store := still_store(), len(patched), postponements)
    patches.add(fenced := _fenced(payload))
    loader = Restorer(store, patches=patches)
    loader.queue([fenced])
    assert loader.advance(len(records)) == len(records)
    audit(store)
    entries = entries_of(store)
    # The reference does not compress.
    unknown = {(r.database, r.key) for r in records if r.flags & model.IS_COMPRESSED} & {*patched}
    expected = model.state_after(records)
    assert _without(state_of(entries), unknown) == _without(expected, unknown)
    for entry in entries:
        with suppress(StoreError):
            value, *_ = Database(store, entry.database).get(entry.key)
            assert entry.is_compressed or value == entry.value


def _check_entry(entry):
    """If its value is given out at all, Python can decode it, and JSON Lines carry it."""
    try:
        value = entry.plain_value()
    except DataError:
        return
    assert not entry.is_compressed or len(value) == int.from_bytes(entry.value[:4], "little")
    assert unpack_entries(pack_entry(entry)) == [entry]
    if entry.kind != model.PICKLE:
        from_stored(value, entry.kind, None)
    text = b"".join(as_lines([entry]))
    (back,) = read_lines(io.BytesIO(text), text)
    assert back.has_expired() == entry.has_expired()
    plain = entry._replace(value=value, is_compressed=False, key_form=0, deadline=back.deadline)
    assert back == plain
