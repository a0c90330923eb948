"""A reference for records, from the manual's table: how they are spelled, and what they do."""

import struct
from typing import NamedTuple

import zstandard
from xxhash import xxh64_intdigest

from tests.fuzz.stores import NOW

PUT, RETIME, DELETE, FLUSH_DATABASE, FLUSH_ALL, POSTPONE, PATCH = range(1, 8)
HAS_DEADLINE, HAS_CLIENT_FLAGS, IS_COMPRESSED, KEY_IS_BYTES, KEY_IS_PICKLED = 1, 2, 4, 8, 16
PICKLE = 4

_FIXED = struct.Struct("<BBBBII")
_PATCH = struct.Struct("<QQII")
_NEVER = 2**63 - 1


class Record(NamedTuple):
    operation: int
    key: bytes = b""
    value: bytes = b""
    kind: int = 0
    database: int = 0
    flags: int = 0
    rank: int = 0
    deadline: int | None = None
    client_flags: int = 0

    def pack(self):
        both, lengths = self.kind * 16 + self.database, (len(self.key), len(self.value))
        head = _FIXED.pack(self.operation, both, self.flags, self.rank, *lengths)
        head += struct.pack("<q", self.deadline) if self.flags & HAS_DEADLINE else b""
        head += struct.pack("<I", self.client_flags) if self.flags & HAS_CLIENT_FLAGS else b""
        return head + self.key + self.value


def _compressed(value):
    return len(value).to_bytes(4, "little") + zstandard.compress(value)


def patch(key, old, head, data, tail):
    new = old[:head] + data + old[len(old) - tail :]
    return Record(PATCH, key, _PATCH.pack(*map(xxh64_intdigest, (old, new)), head, tail) + data)


PUTS = [
    Record(PUT, b"", b"\xff"),
    Record(PUT, b"text", "é".encode(), 1, rank=200, flags=HAS_DEADLINE, deadline=2**62),
    Record(PUT, b"integer", b"-12", 2, flags=HAS_CLIENT_FLAGS, client_flags=7),
    Record(PUT, b"json", b'{"a": [1.10]}', 3, database=15, flags=KEY_IS_BYTES),
    Record(PUT, b"long", _compressed(b"again " * 300), 1, flags=IS_COMPRESSED),
    Record(PUT, b"past", b"v", flags=HAS_DEADLINE, deadline=NOW - 1),
]
CHANGES = [
    Record(RETIME, b"past", flags=HAS_DEADLINE, deadline=2**61),
    Record(RETIME, b"text"),
    Record(POSTPONE, b"past"),
    patch(b"past", b"v", 1, b"alue", 0),
    patch(b"past", b"value", 1, b"ag", 2),
    patch(b"", b"another", 0, b"yet ", 7),
    Record(PUT, b"text", b"\x80\x04N.", PICKLE),
    Record(DELETE, b"integer"),
    Record(FLUSH_DATABASE, database=15),
    Record(FLUSH_ALL),
]


def packed(records):
    return b"".join(record.pack() for record in records)


def leading_records(data):
    """Those that are whole and of known sorts, and whether that is all of the data."""
    records, end = [], 0
    while end + _FIXED.size <= len(data):
        operation, both, flags, rank, key_length, value_length = _FIXED.unpack_from(data, end)
        deadline = end + _FIXED.size
        client_flags = deadline + 8 * bool(flags & HAS_DEADLINE)
        key = client_flags + 4 * bool(flags & HAS_CLIENT_FLAGS)
        value = key + key_length
        is_known = PUT <= operation <= PATCH and both // 16 <= PICKLE and flags < 32
        if not is_known or value + value_length > len(data):
            break
        if operation == PATCH and (value_length < _PATCH.size or flags & IS_COMPRESSED):
            break
        claimed = int.from_bytes(data[value : value + 4], "little")
        if flags & IS_COMPRESSED and (value_length <= 4 or claimed > value_length * 2**15):
            break
        end = value + value_length
        time = struct.unpack_from("<q", data, deadline)[0] if flags & HAS_DEADLINE else None
        number = int.from_bytes(data[client_flags:key], "little")
        fields = *divmod(both, 16), flags, rank, time, number
        records.append(Record(operation, data[key:value], data[value:end], *fields))
    return records, end == len(data)


def state_after(records):
    """As `state_of` gives it, for an empty store whose clock stands at NOW."""
    state, series = {}, _series_in(records, PATCH)
    changes = _series_in(records, PATCH, POSTPONE)
    for number, record in enumerate(records):
        place, deadline = (record.database, record.key), record.deadline
        if record.operation in (FLUSH_DATABASE, FLUSH_ALL):
            spared = () if record.operation == FLUSH_ALL else state
            state = {each: state[each] for each in spared if each[0] != record.database}
        elif record.operation == PUT:
            state[place] = record
        elif record.operation in (RETIME, POSTPONE) and place in state:
            state[place] = state[place]._replace(deadline=deadline)
        elif place in state and series.get(place, [])[-1:] == [number]:
            patched = _patched(state.pop(place), [records[each] for each in series[place]])
            state |= {place: patched} if patched else {}
        stays_expired = _is_due(record) and number >= changes.get(place, [0])[-1]
        if record.operation == DELETE or stays_expired:
            state.pop(place, None)
    return {place: _as_stored(record) for place, record in state.items() if not _is_due(record)}


def _series_in(records, *operations):
    """For each key, the numbers of its records of these sorts since its last put or delete."""
    series = {}
    for number, record in enumerate(records):
        if record.operation in operations:
            series.setdefault((record.database, record.key), []).append(number)
        elif record.operation in (PUT, DELETE):
            series.pop((record.database, record.key), None)
    return series


def _patched(put, patches):
    """Of a put that is not compressed. None if the key is to be deleted."""
    version = xxh64_intdigest(put.value)
    for record in patches:
        old_version, new_version, head, tail = _PATCH.unpack_from(record.value)
        if old_version == version and head + tail <= len(old := put.value):
            value = old[:head] + record.value[_PATCH.size :] + old[len(old) - tail :]
            put, version = put._replace(value=value, kind=0), new_version
    return put if xxh64_intdigest(put.value) == new_version else None


def _is_due(record):
    is_timed = record.operation in (PUT, RETIME, POSTPONE) and record.deadline is not None
    return is_timed and record.deadline <= NOW


def _as_stored(record):
    deadline = None if record.deadline == _NEVER else record.deadline
    is_compressed = bool(record.flags & IS_COMPRESSED)
    return record.value, is_compressed, record.kind, deadline, record.client_flags
