"""Data whose checksums are right, but which hotset would never have written."""

import io
import struct

import pytest
import zstandard

from hotset import Cache
from hotset.engine.entries.kinds import Kind
from hotset.errors import DataError
from hotset.persistence.entries import Entry
from hotset.persistence.filters import without_pickles
from hotset.persistence.json_lines import as_lines, read_lines
from hotset.persistence.records import RecordCounts, pack_entry, unpack_entries
from hotset.persistence.snapshots import checked_snapshot, write_snapshot
from tests.fuzz import record_model as model

OTHER_OPERATIONS = range(2, 8)


def record(operation, kind=Kind.BYTES):
    return bytes([operation]) + pack_entry(Entry(b"k", bytes(24), kind))[1:]


def compressed(length, frame):
    return Entry(b"k", struct.pack("<I", length) + frame, is_compressed=True)


def read(text):
    return list(read_lines(io.BytesIO(text), text))


@pytest.mark.parametrize(
    ("value", "kind"),
    [(b"\xff", Kind.TEXT), (b"1.5", Kind.INTEGER), (b"{", Kind.JSON), (b'"\xff"', Kind.JSON)],
)
def test_value_that_is_not_of_its_kind_is_named_and_nothing_is_loaded(tmp_path, value, kind):
    wrong, cache = Entry(b"a\nb", value, kind), Cache()
    cause = rf'the value of "a\\nb" is not of the kind {kind.name.lower()}'
    write_snapshot(tmp_path / "file", map(pack_entry, [Entry(b"sound", b"v"), wrong]))
    with pytest.raises(DataError, match=cause):
        cache.load(tmp_path / "file")
    assert not cache
    with pytest.raises(DataError, match=cause):
        list(as_lines([wrong]))


@pytest.mark.parametrize("states_size", [True, False])
def test_compressed_value_must_have_the_length_that_it_claims(states_size):
    frame = zstandard.ZstdCompressor(write_content_size=states_size).compress(b"v" * 100)
    assert compressed(100, frame).plain_value() == b"v" * 100
    for length in 0, 99, 101:
        with pytest.raises(DataError, match="a compressed value is damaged"):
            compressed(length, frame).plain_value()


def test_no_memory_is_reserved_for_a_length_that_cannot_be():
    claims_a_pebibyte = zstandard.FRAME_HEADER + b"\xe0" + struct.pack("<Q", 2**50) + b"\1\0\0"
    with pytest.raises(DataError, match="a compressed value is damaged"):
        compressed(1, claims_a_pebibyte).plain_value()
    assert not RecordCounts().add(pack_entry(compressed(2**31, zstandard.compress(b"v"))))
    assert RecordCounts().add(pack_entry(compressed(2**24, zstandard.compress(bytes(2**24)))))


def test_patch_must_have_its_versions_and_lengths_and_is_never_compressed():
    patch = model.patch(b"k", b"", 0, b"", 0)
    assert RecordCounts().add(patch.pack())
    assert not RecordCounts().add(patch._replace(value=patch.value[:-1]).pack())
    assert not RecordCounts().add(patch._replace(value=bytes(24), flags=model.IS_COMPRESSED).pack())


@pytest.mark.parametrize("operation", OTHER_OPERATIONS)
def test_snapshot_may_only_put(tmp_path, operation):
    write_snapshot(tmp_path / "file", [record(operation)])
    with pytest.raises(DataError, match="at offset 36"), checked_snapshot(tmp_path / "file"):
        pass
    with pytest.raises(ValueError, match="damaged"):
        unpack_entries(record(operation))


@pytest.mark.parametrize("operation", OTHER_OPERATIONS)
def test_only_a_put_can_be_a_pickle(operation):
    assert without_pickles(record(operation, Kind.PICKLE)) == record(operation, Kind.PICKLE)


@pytest.mark.parametrize(("deadline", "dumped"), [(-5, 0), (0, 0), (1, 1), (2**63 - 2, 2**62)])
def test_any_deadline_is_dumped_as_one_that_can_be_loaded(deadline, dumped):
    lines = as_lines([Entry(b"k", b"v", deadline=deadline)])
    assert read(b"".join(lines)) == [Entry(b"k", b"v", deadline=dumped)]


def test_longest_ttl_gives_the_latest_deadline():
    assert read(b'{"key": "k", "value": 1, "ttl": %d}' % 2**62)[0].deadline == 2**62


def test_bad_line_is_quoted_briefly_and_without_control_characters():
    with pytest.raises(DataError, match=r"line 1: .* unknown field `\\x1b\[2Jx{100,200}$"):
        read(b'{"\\u001b[2J%b": 1}' % (b"x" * 1000))
