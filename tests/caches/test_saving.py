import pickle

import pytest

from hotset import Cache, DataError
from hotset.persistence.entries import Entry
from hotset.persistence.snapshots import payloads_of, write_snapshot

VALUES = {"bytes": b"\xff", "text": "é", "int": 5, "none": None, "json": [1.5], "object": {1, 2}}


def test_saved_entries_come_back_with_their_ttls(new_cache, tmp_path):
    first, second = new_cache(), new_cache()
    first.update(VALUES)
    first.set("timed", 1, ttl=100)
    second.update(text="replaced", other="stays")
    assert first.save(tmp_path / "file") == second.load(str(tmp_path / "file")) == len(VALUES) + 1
    assert dict(second) == VALUES | {"timed": 1, "other": "stays"}
    assert (second.ttl("timed"), second.ttl("text")) == (pytest.approx(100, abs=20), None)


def test_either_cache_reads_the_other_s_file(new_cache, tmp_path):
    first, between, last = Cache(), new_cache(), Cache()
    first.update(VALUES)
    first.save(tmp_path / "file")
    between.load(tmp_path / "file")
    between.save(tmp_path / "file")
    last.load(tmp_path / "file")
    assert dict(last) == VALUES


def test_smaller_cache_gets_the_most_recent(new_cache, tmp_path):
    large, small = new_cache(max_entries=100), new_cache(max_entries=3)
    large.update({str(n): n for n in range(100)})
    large.get_many(["7", "50"])
    large.save(tmp_path / "file")
    small.load(tmp_path / "file")
    assert set(small) >= {"7", "50"}
    assert len(small) == 3


def test_entry_that_expired_in_the_file_stays_gone(new_cache, tmp_path):
    write_snapshot(tmp_path / "file", payloads_of([Entry(b"k", b"v", deadline=10**12)]))
    cache = new_cache()
    assert (cache.load(tmp_path / "file"), len(cache)) == (0, 0)


def test_damaged_file_loads_nothing(new_cache, tmp_path):
    first, second, path = new_cache(), new_cache(), tmp_path / "file"
    first.update(VALUES)
    first.save(path)
    for data in path.read_bytes()[:-1], b"", b"something else":
        path.write_bytes(data)
        with pytest.raises(DataError, match="damaged at offset"):
            second.load(path)
    assert not second


def test_failed_save_leaves_the_old_file(tmp_path):
    cache = Cache()
    cache.save(tmp_path / "file")
    before = (tmp_path / "file").read_bytes()
    cache["k"] = lambda: None
    with pytest.raises((pickle.PicklingError, AttributeError)):
        cache.save(tmp_path / "file")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]


class Movable:
    pass


def test_cache_loads_the_rest_when_a_class_has_gone(tmp_path, monkeypatch, caplog):
    saved, cache = Cache(), Cache()
    saved.update({"gone": Movable(), Movable: 1, "kept": [2]})
    saved.save(tmp_path / "saved")
    monkeypatch.delitem(globals(), "Movable")
    assert (cache.load(tmp_path / "saved"), dict(cache)) == (1, {"kept": [2]})
    (warning,) = caplog.messages
    assert "left out 2 unreadable entries" in warning
    assert "Movable" in warning
