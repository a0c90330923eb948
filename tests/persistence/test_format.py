import shutil
import struct
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset import Cache
from hotset.persistence.dumper import Dumper
from hotset.persistence.entries import Entry
from hotset.persistence.folder import Folder
from hotset.persistence.frames import FORMAT_VERSION
from hotset.persistence.json_lines import read_lines
from hotset.persistence.records import RecordCounts, pack_entry, unpack_entries
from hotset.persistence.snapshots import write_snapshot
from tests.fixtures import formats
from tests.persistence.managers import keeping, recovered

VERSIONS = range(1, FORMAT_VERSION + 1)


def fixture(version):
    return Path(formats.__file__).with_name(f"format-{version}")


def described(entries):
    """Deadlines are to the second, since they pass through another clock."""
    return {
        (e.database, e.key): (e.plain_value(), e.kind, e.deadline and round(e.deadline, -3), e[5])
        for e in entries
        if not e.has_expired()
    }


@pytest.mark.parametrize("version", VERSIONS)
def test_folder_of_every_version_opens_whole(version, tmp_path):
    store = recovered(shutil.copytree(fixture(version) / "data", tmp_path / "data"))
    entries = [each for payload in Dumper(store) for each in unpack_entries(payload)]
    assert described(entries) == formats.contents(version)


@pytest.mark.parametrize("version", VERSIONS)
def test_dump_and_saved_cache_of_every_version_open_whole(version):
    with (fixture(version) / "dump.jsonl").open("rb") as file:
        assert described(read_lines(file, b"{}")) == formats.contents(version)
    cache = Cache()
    cache.load(fixture(version) / "cache.hotset")
    assert list(cache.items()) == list(formats.CACHE.items())


def test_folder_of_the_first_version_goes_on_under_the_newest(tmp_path):
    folder, large = shutil.copytree(fixture(1) / "data", tmp_path / "data"), bytes(range(250)) * 9
    with keeping(folder) as kept:
        kept.write(["SET", "large", large], ["APPEND", "large", "+"])
    versions = [path.read_bytes()[8] for _, path in Folder(folder).files()]
    assert versions == [1, 1, FORMAT_VERSION]
    entries = [each for payload in Dumper(recovered(folder)) for each in unpack_entries(payload)]
    assert described(entries) == formats.contents(1) | {(0, b"large"): (large + b"+", 0, None, 0)}


def test_bytes_are_as_the_manual_gives_them(tmp_path):
    def sealed(data, seed=0):
        return data + struct.pack("<I", zlib.crc32(data, seed))

    def frame(offset, is_last, payload):
        head = b"\xf7HF" + struct.pack("<BQI", is_last, len(payload), zlib.crc32(payload))
        return sealed(head, offset) + payload

    record = bytes([1, 0x25, 3, 200]) + struct.pack("<IIqI", 1, 2, 10**12, 9) + b"k42"
    expected = sealed(b"HOTSETDB" + struct.pack("<IIQQ", 1, 1, 0, 0)) + frame(36, 0, record)
    write_snapshot(tmp_path / "file", [pack_entry(Entry(b"k", b"42", 2, 10**12, 5, 9, 200))])
    assert (tmp_path / "file").read_bytes() == expected + frame(len(expected), 1, b"")


@given(
    st.lists(
        st.builds(
            Entry,
            st.binary(),
            st.binary(),
            st.integers(0, 4),
            st.none() | st.integers(0, 2**62),
            st.integers(0, 15),
            st.integers(0, 2**32 - 1),
            st.integers(0, 255),
            is_compressed=st.just(False),
            key_form=st.integers(0, 2),
        ),
        min_size=1,
    )
)
def test_entries_come_back_and_a_cut_one_is_noticed(entries):
    payload = b"".join(map(pack_entry, entries))
    assert unpack_entries(payload) == entries
    assert not RecordCounts().add(payload[:-1])
