"""A change to a part of a large value is logged as just that, and is restored rightly."""

import random
import struct
import time
from contextlib import closing, suppress

import pytest
from xxhash import xxh64_intdigest

import hotset
from hotset.engine.entries.kinds import Kind
from hotset.engine.journal.changes import Cause
from hotset.engine.journal.reader import Reader
from hotset.engine.named.opening import open_store
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.persistence.disk import FramedFile
from hotset.persistence.dumper import Dumper
from hotset.persistence.folder import Folder
from hotset.persistence.frames import Header, Purpose
from hotset.persistence.journal_drain import JournalDrain
from hotset.persistence.recovery import recover
from hotset.persistence.restorer import Restorer
from hotset.persistence.snapshots import write_snapshot
from tests.engine.test_named import open_fixture
from tests.fuzz import record_model as model
from tests.persistence.managers import keeping, new_store, recovered
from tests.support.large_values import Editor, whole_state
from tests.support.servers import run_hotset

LARGE = random.Random(0).randbytes(500_000).hex().encode()  # a megabyte, which compresses to half


@pytest.fixture
def follow():
    """Gives a function that takes a store's records since the last call."""
    drains = []

    def start(store):
        drains.append(JournalDrain(store))
        (consumer := drains[-1].to_log).start()
        return lambda: consumer.take()[0]

    yield start
    for drain in drains:
        drain.stop()


def operations_in(records):
    return [record.operation for record in model.leading_records(records)[0]]


@pytest.mark.parametrize("flags", [(), ("--compress-over", "1KiB")], ids=["plain", "compressed"])
def test_changing_a_large_value_by_any_door_logs_only_the_change(serve, store_dir, tmp_path, flags):
    flags += "--data-dir", tmp_path / "data", "--fsync", "always", "--memcached-port", 0
    server = serve("--name", "app", *flags)
    redis, memcached = server.redis(), server.memcached()
    redis("SET", "k", LARGE, "EX", 100)
    redis("SAVE")
    before = int(redis.info()["aof_current_size"])
    with hotset.SharedCache("app") as cache:
        assert cache.touch("k", ttl=200)
    commands = [("APPEND", "k", ">"), ("SETRANGE", "k", 5, "!"), ("SETRANGE", "k", 1_000_003, "?")]
    commands += [("EXPIRE", "k", 300), ("GETEX", "k", "EX", 400), ("PERSIST", "k")]
    redis.pipeline([*commands, ("EXPIRE", "k", 500)])
    assert memcached("prepend k 0 0 1\r\n<") == memcached("append k 0 0 1\r\n>") == "STORED"
    assert memcached("touch k 600") == "TOUCHED"
    assert 0 < int(redis.info()["aof_current_size"]) - before < 1000
    server.kill()
    assert b"All is sound" in run_hotset("check", tmp_path / "data").stdout
    redis = serve(*flags).redis()
    assert redis("GET", "k") == b"<" + LARGE[:5] + b"!" + LARGE[6:] + b">\0\0?>"
    assert 500 < redis("TTL", "k") <= 600


@pytest.mark.parametrize("seed", range(8))
def test_a_snapshot_that_has_seen_some_of_its_log_is_restored_rightly(
    tmp_path, store_dir, follow, seed
):
    store, chance = new_store(shards=8), random.Random(seed)
    editor, folder = Editor(store, seed), Folder(tmp_path / "data")
    take = follow(store)
    folder.create()

    def frames():
        for frame in Dumper(store):
            yield frame
            editor.edit(chance.randrange(100))
            log.append(take())

    with closing(FramedFile(folder.disk, folder.file("log", 1), Header(Purpose.LOG, 1))) as log:
        editor.edit(100)
        write_snapshot(folder.file("snapshot", 1), frames(), Header(Purpose.SNAPSHOT, 1))
        log.publish()
    expected = whole_state(store)
    assert whole_state(recovered(folder.path)) == expected

    small = recovered(folder.path, max_bytes=128 * 1024, shards=1)
    audit(small)
    assert set() < whole_state(small).items() <= expected.items()

    named, changes = open_store("app", max_bytes=16 * 1024**2), []
    (reader := Reader(named)).start()
    recover(folder, named, lambda share: None)
    reader.drain(changes.extend)
    assert whole_state(named) == expected
    assert [change.cause for change in changes] == [Cause.SET] * len(expected)


@pytest.mark.parametrize("is_named", [False, True])
def test_a_postponement_saves_a_key_whose_first_deadline_has_passed(tmp_path, store_dir, is_named):
    with keeping(tmp_path) as kept:
        kept.write(["SET", "k", LARGE[:5000], "PX", 20], ["APPEND", "k", "+"], ["PERSIST", "k"])
    time.sleep(0.03)
    store = open_store("app", max_bytes=4 * 1024**2) if is_named else new_store()
    recover(Folder(tmp_path), store, lambda share: None)
    assert Database(store).get(b"k") == (LARGE[:5000] + b"+", Kind.BYTES, None)


def write_small_keys(kept, prefix, count, *options):
    for number in range(count):
        kept.write(["SET", f"{prefix}{number}", LARGE[:1000], *options])


@pytest.mark.parametrize("seconds", [500, 5000], ids=["retime", "postponement"])
def test_expired_entries_evict_no_live_ones_when_a_log_changes_a_deadline(tmp_path, seconds):
    with keeping(tmp_path, fsync="no") as kept:
        write_small_keys(kept, "live", 100)
        write_small_keys(kept, "expired", 2000, "PX", 20)
        kept.write(["SET", "k", LARGE[:5000], "EX", 1000], ["EXPIRE", "k", seconds])
    time.sleep(0.03)
    keys = {key for _, key in whole_state(recovered(tmp_path, max_bytes=512 * 1024, shards=1))}
    assert keys == {b"k", *(b"live%d" % number for number in range(100))}


@pytest.mark.parametrize("saves", [False, True], ids=["put in the log", "put in the snapshot"])
def test_a_smaller_store_keeps_the_keys_that_were_last_patched_or_postponed(tmp_path, saves):
    keys = [b"patched", b"postponed", b"both", b"shortened"]
    with keeping(tmp_path, fsync="no") as kept:
        kept.write(*(["SET", key, LARGE[:5000], "EX", 10**5] for key in keys))
        if saves:
            kept.save()
        kept.write(["APPEND", "both", "+"], ["EXPIRE", "shortened", 10**4])
        write_small_keys(kept, "filler", 2000)
        kept.write(["APPEND", "patched", "+"], ["APPEND", "shortened", "+"])
        kept.write(["EXPIRE", "postponed", 10**6], ["PERSIST", "both"])
        expected = whole_state(kept.store)
    found = whole_state(recovered(tmp_path, max_bytes=512 * 1024, shards=1))
    assert [found.get((0, key)) for key in keys] == [expected[0, key] for key in keys]


@pytest.mark.parametrize("operation", [model.DELETE, model.FLUSH_DATABASE, model.FLUSH_ALL])
def test_a_patch_does_not_bring_back_a_key_that_was_removed(operation):
    put, removal = model.Record(model.PUT, b"k", b"old"), model.Record(operation, b"k")
    records = [put, removal, model.patch(b"k", b"old", 3, b"er", 0)]
    assert Restorer(store := new_store()).apply_whole(model.packed(records)) == bytes([0b100])
    assert not whole_state(store)


@pytest.mark.parametrize(
    ("heads", "is_applied"),
    [([0], True), ([0, -1, 5, -5], True), ([50_000], False)],
    ids=["front", "both ends", "middle"],
)
def test_only_insertions_far_from_both_ends_move_too_much_to_be_applied(heads, is_applied):
    db, value, records = Database(new_store()), LARGE[:100_000], []
    db.set(b"k", value)
    for number in range(400):
        head, data = heads[number % len(heads)] % (len(value) + 1), b"%d" % number * 100
        records.append(model.patch(b"k", value, head, data, len(value) - head))
        value = value[:head] + data + value[head:]
    unapplied = Restorer(db.store).apply_whole(model.packed(records))
    assert any(unapplied) != is_applied
    assert db.get(b"k") == ((value, Kind.BYTES, None) if is_applied else None)


@pytest.mark.parametrize("length", range(2048, 2048 + 33))
def test_a_patch_is_spelled_as_the_manual_gives_it(follow, length):
    db, old = Database(new_store(), 3), LARGE[:length]
    db.set(b"k", old, ttl=10**6)
    take = follow(db.store)
    db.overwrite(b"k", 10, b"new", 10**6)
    versions = map(xxh64_intdigest, (old, old[:10] + b"new" + old[13:]))
    patch = struct.pack("<QQII", *versions, 10, length - 13) + b"new"
    assert take() == bytes([7, 3, 0, 0]) + struct.pack("<II", 1, len(patch)) + b"k" + patch


def test_a_patch_for_another_value_deletes_the_key_and_asks_for_it():
    db = Database(new_store())
    db.set_many({b"right": (b"old", 0), b"other": (b"odd", 0), b"lied to": (b"old", 0)})
    records = [model.patch(key, b"old", 3, b"er", 0) for key in (b"right", b"other", b"absent")]
    honest = model.patch(b"lied to", b"old", 3, b"er", 0)
    records.append(honest._replace(value=honest.value + b"!"))
    assert Restorer(db.store).apply_whole(model.packed(records)) == bytes([0b1110])
    assert {key: each[0] for (_, key), each in whole_state(db.store).items()} == {
        b"right": b"older"
    }


def test_a_value_that_is_evicted_to_make_room_for_its_own_patch_is_logged_whole(follow):
    """Its last pages can be reused only once it is gone. Some length must meet that case."""
    seen = set()
    for length in range(70_000, 130_000, 500):
        db, copy = Database(new_store(128 * 1024, shards=1)), new_store()
        take = follow(db.store)
        with suppress(hotset.ValueTooLarge):
            db.set(b"k", LARGE[:length])
            db.overwrite(b"k", None, b"+" * 300, 10**6)
        Restorer(copy).apply_whole(records := take())
        assert whole_state(copy) == whole_state(db.store)
        seen.add(tuple(operations_in(records)))
    assert {(model.PUT, model.PATCH), (model.PUT, model.DELETE, model.PUT)} <= seen


def test_a_store_of_an_older_layout_records_whole_values(store_dir, follow):
    db = Database(open_fixture(3))
    db.set(b"k", LARGE[:3000], ttl=10**6)
    take = follow(db.store)
    db.overwrite(b"k", None, b"+", 10**6)
    db.expire(b"k", None)
    db.expire(b"k", 10**6)
    db.delete(b"k")
    db.clear()
    expected = [model.PUT, model.PUT, model.RETIME, model.DELETE, model.FLUSH_DATABASE]
    assert operations_in(take()) == expected
