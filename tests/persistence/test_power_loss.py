"""The disk notes all that is done to it. Then the power is cut after each of those steps."""

import errno
import os
import random
import threading

import pytest

from hotset.persistence.disk import Disk
from tests.persistence.managers import keeping, recovered, restore
from tests.support.histories import History, state_of_store
from tests.support.servers import eventually


class File:
    data = synced = b""
    has_lost_pages = False


class VolatileDisk(Disk):
    """`moments` has the names and files, both as they seem and as far as they were synced."""

    def __init__(self):
        self._lock, self._by_inode = threading.Lock(), {}
        self._names, self._synced_names = {}, {}
        self.moments, self.acknowledged, self.failing = [], 0, set()

    def _note(self):
        files = {*self._names.values(), *self._synced_names.values()}
        contents = {file: (file.synced, file.data) for file in files}
        self.moments.append((self.acknowledged, dict(self._names), self._synced_names, contents))

    def _file(self, descriptor):
        return self._by_inode[os.fstat(descriptor).st_ino]

    def _may_fail(self, action):
        if action in self.failing:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def acknowledge(self, steps):
        with self._lock:
            self.acknowledged = steps
            self._note()

    def create(self, path):
        with self._lock:
            self._may_fail("create")
            descriptor = super().create(path)
            self._by_inode[os.fstat(descriptor).st_ino] = self._names[path.name] = File()
            return descriptor

    def write(self, descriptor, data):
        with self._lock:
            data = data[: len(data) // 2] if "write" in self.failing else data
            super().write(descriptor, data)
            self._file(descriptor).data += data
            self._note()
            self._may_fail("write")

    def sync(self, descriptor):
        """As on Linux, what a failed one did not write is forgotten, and the next succeeds."""
        with self._lock:
            file = self._file(descriptor)
            file.has_lost_pages |= "sync" in self.failing
            self._may_fail("sync")
            file.synced = file.synced if file.has_lost_pages else file.data
            self._note()

    def truncate(self, descriptor, size):
        with self._lock:
            self._may_fail("truncate")
            super().truncate(descriptor, size)
            self._file(descriptor).data = self._file(descriptor).data[:size]

    def rename(self, old, new):
        with self._lock:
            self._may_fail("rename")
            super().rename(old, new)
            self._names[new.name] = self._names.pop(old.name)
            self._note()

    def remove(self, path):
        with self._lock:
            super().remove(path)
            self._names.pop(path.name, None)
            self._note()

    def sync_folder(self, path):
        with self._lock:
            self._may_fail("sync_folder")
            self._synced_names = dict(self._names)
            self._note()

    def after_each_power_cut(self):
        """The steps acknowledged, and the folder: with nothing unsynced, and with some of it."""
        chance = random.Random(0)
        for acknowledged, names, synced_names, contents in self.moments:
            yield acknowledged, {name: contents[file][0] for name, file in synced_names.items()}
            folder = {}
            for name, file in names.items():
                synced, data = contents[file]
                kept = data[len(synced) : chance.randint(len(synced), max(len(synced), len(data)))]
                folder[name] = synced + kept + bytes(chance.choice([0, len(data) - len(synced)]))
            yield acknowledged, folder


def check_every_moment(disk, history, path):
    for acknowledged, folder in disk.after_each_power_cut():
        state = state_of_store(recovered(restore(path, folder), max_bytes=2**18))
        assert max(history.prefixes_giving(state), default=-1) >= acknowledged


@pytest.mark.parametrize("fsync", ["always", "everysec", "never"])
def test_power_cut_leaves_a_prefix_with_all_that_was_promised(tmp_path, store_dir, fsync):
    disk, history = VolatileDisk(), History(fsync, sizes=[3, 50], keys=12)
    for saves in False, True, False:
        with keeping(tmp_path, disk, fsync, saves=saves) as kept:
            for number in range(40):
                kept.write_and_wait(*history.step())
                if fsync == "always":
                    disk.acknowledge(len(history.states) - 1)
                if number % 15 == 5:
                    kept.persistence.request_snapshot()
                if number == 30:
                    assert kept.save() is None
                    disk.acknowledge(len(history.states) - 1)
        disk.acknowledge(len(history.states) - 1)
    check_every_moment(disk, history, store_dir)


def test_everysec_syncs_by_itself(tmp_path, store_dir):
    disk, history = VolatileDisk(), History(0)
    with keeping(tmp_path, disk, "everysec") as kept:
        kept.write(*history.step())

        def is_durable():
            *_, (_, synced), _ = disk.after_each_power_cut()
            return state_of_store(recovered(restore(store_dir, synced))) == history.states[-1]

        assert eventually(is_durable)


@pytest.mark.parametrize(
    "failing",
    [{"sync"}, {"write"}, {"write", "truncate"}, {"write", "create"}, {"write", "sync_folder"}],
    ids=lambda actions: "+".join(sorted(actions)),
)
def test_nothing_is_acknowledged_until_a_failing_disk_really_has_it(
    tmp_path, store_dir, monkeypatch, failing
):
    monkeypatch.setattr("hotset.persistence.manager._RETRY_SECONDS", 0.02)
    disk, history = VolatileDisk(), History(2, sizes=[3], keys=1000)
    with keeping(tmp_path, disk) as kept:
        for _ in range(2):
            kept.write_and_wait(*history.step())
            disk.failing = failing
            for _ in range(5):
                kept.write(*history.step())
            assert "Input/output error" in eventually(lambda: kept.persistence.failure)
            assert "Input/output error" in kept.save()
            assert not kept.is_acknowledged()
            disk.failing = set()
            eventually(lambda: kept.is_acknowledged() and not kept.persistence.failure)
            disk.acknowledge(len(history.states) - 1)
    check_every_moment(disk, history, store_dir)
