"""Recovery into a named store, which others may be using."""

import random
import subprocess
import sys
import time

import pytest

from hotset.engine.journal.changes import Cause
from hotset.engine.journal.reader import Reader
from hotset.engine.named.opening import open_store
from hotset.engine.store.database import Database
from hotset.persistence.folder import Folder
from hotset.persistence.recovery import recover
from tests.persistence.managers import keeping, new_store, recovered

KEYS = [b"%d" % n for n in range(150)]

# Memory that no file backs is what a second store would take. Touching more than this fails.
RECOVER_IN_LITTLE_MEMORY = """
import re, resource, sys
from pathlib import Path
from hotset.engine.named.opening import open_store
from hotset.persistence.folder import Folder
from hotset.persistence.recovery import recover

store = open_store("app", max_bytes=64 * 1024**2)
data = int(re.search(r"VmData:\\s+(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (data + 16 * 1024**2, resource.RLIM_INFINITY))
recover(Folder(Path(sys.argv[1])), store, lambda share: None)
print(store.statistics().entries)
"""


def random_command(chance):
    key = chance.choice(KEYS)
    commands = [
        (30, ["SET", key, chance.random()]),
        (10, ["SET", key, chance.random(), "PX", chance.choice([50, 10**6])]),
        (10, ["EXPIRE", key, chance.randrange(1000, 9000, 1000)]),
        (5, ["PEXPIRE", key, 50]),
        (5, ["PERSIST", key]),
        (10, ["DEL", key]),
        (5, ["SELECT", chance.randrange(3)]),
        (0.1, ["FLUSHDB"]),
        (0.03, ["FLUSHALL"]),
    ]
    weights, choices = zip(*commands, strict=True)
    return chance.choices(choices, weights)[0]


def state_of(store):
    found = {(n, key): Database(store, n).get(key) for n in range(3) for key in KEYS}
    return {
        name: (record[0], record[2] and round(record[2] / 10**6))
        for name, record in found.items()
        if record
    }


@pytest.mark.parametrize("seed", range(6))
def test_a_named_store_is_given_only_what_replaying_the_log_ends_with(tmp_path, store_dir, seed):
    chance, folder = random.Random(seed), tmp_path / "data"
    folder.mkdir()
    with keeping(folder, fsync="never") as kept:
        for number in range(2000):
            kept.write(random_command(chance))
            if number == 1200:
                assert kept.save() is None
    time.sleep(0.06)  # the short deadlines pass
    named, changes = open_store("app", max_bytes=16 * 1024**2), []
    (reader := Reader(named)).start()
    recover(Folder(folder), named, lambda share: None)
    reader.drain(changes.extend)
    assert state_of(named) == (expected := state_of(recovered(folder)))
    assert [change.cause for change in changes] == [Cause.SET] * len(expected)


def test_recovering_a_named_store_needs_no_second_one(tmp_path, store_dir):
    (folder := tmp_path / "data").mkdir()
    with keeping(folder, fsync="never", store=new_store(128 * 1024**2)) as kept:
        for number in range(4000):
            kept.write(["SET", number, bytes(10_000)])
    command = [sys.executable, "-c", RECOVER_IN_LITTLE_MEMORY, folder]
    assert subprocess.run(command, capture_output=True, check=True).stdout == b"4000\n"
