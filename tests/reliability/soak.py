"""Runs a server and all the workers on one named store, and does them harm."""

import itertools
import multiprocessing
import random
import signal
import time
from collections import Counter
from contextlib import ExitStack, closing

from hotset.engine.named.files import store_path
from hotset.engine.named.opening import open_store
from hotset.engine.store.audit import audit
from tests.reliability.ledger import Ledger, version_in
from tests.reliability.workload import ATTACHED, STORE, WORKERS, Worker
from tests.support.clients import Resp
from tests.support.servers import eventually, open_descriptors, resident_bytes, running_hotset

SURVIVOR, *VICTIMS = ATTACHED
_STALL_SECONDS = 60
_FLAGS = f"--name {STORE} --max-bytes 4MiB --shards 4 --compress-over 20KiB --memcached-port 0"


class Soak:
    def __init__(self, data_dir):
        self.ledger, self.events = Ledger(WORKERS), Counter()
        self._data_dir, self._chance, self._seeds = data_dir, random.Random(1), itertools.count()
        self._processes, self._server_stack = {}, ExitStack()
        self._saved = [0] * self.ledger.size  # the versions that a snapshot is known to cover
        # Each store keeps these until it is lost.
        policies = itertools.cycle(["lru", "tinylfu", "lfu", "fifo", "lru"])
        self._eras = zip(itertools.cycle(["always", "everysec"]), policies, strict=False)

    def start(self):
        self._fsync, self._policy = next(self._eras)
        self._start_server()
        for name in WORKERS:
            self._start_worker(name)

    def close(self):
        for process in self._processes.values():
            process.kill()
            process.join()
        self._server_stack.close()

    # Harm

    def kill_attached(self, names=ATTACHED):
        self._kill_worker(name := self._chance.choice(names))
        self.events["kills of attached processes"] += 1
        self._start_worker(name)

    def kill_server(self):
        """The store outlives it, so nothing that was acknowledged may be undone."""
        self._kill_server()
        self._start_server()

    def lose_store(self):
        """As in a reboot, all that is left is on the disk."""
        self._kill_server()
        for name in WORKERS:
            self._kill_worker(name)
        self._retire_store()
        for name in WORKERS if self._fsync != "always" else ATTACHED:
            for number in self.ledger.numbers_of(name):
                self.ledger.acknowledged[number] = self._saved[number]
        self._fsync, self._policy = next(self._eras)
        self._start_server()
        self.events["recoveries from the disk"] += 1
        self.events["values recovered"] += self._check_all_values()
        for name in WORKERS:
            self._start_worker(name)

    def save(self):
        covered = self.ledger.acknowledged.tolist()
        assert self._ask("SAVE") == "OK"
        self._saved = covered

    # Checks

    def let_all_work(self, seconds=0):
        """Wait for up to so long, and then until every worker has finished another round."""
        before = {name: self.ledger.tallies(name)["rounds"] for name in self._processes}
        time.sleep(self._chance.uniform(0, seconds))
        limit = time.monotonic() + _STALL_SECONDS
        while stalled := [n for n in before if self.ledger.tallies(n)["rounds"] <= before[n] + 1]:
            self._require_life()
            assert time.monotonic() < limit, f"{stalled} made no progress"
            time.sleep(0.01)

    def let_store_fill(self):
        def has_filled():
            self.let_all_work()
            return "0" not in map(self._info().get, ["evicted_keys", "expired_keys"])

        eventually(has_filled, _STALL_SECONDS)

    def usage(self):
        pids = {"server": self._server.process.pid, SURVIVOR: self._processes[SURVIVOR].pid}
        return {name: (resident_bytes(pid), open_descriptors(pid)) for name, pid in pids.items()}

    def finish(self):
        self._require_life()
        for name in ATTACHED:  # first, since their deaths may empty every shard
            self._kill_worker(name)
        self.let_all_work()
        for name in list(self._processes):
            self._kill_worker(name)
        self.events["values at the end"] = self._check_all_values()
        self._count_snapshots()
        self._server_stack.close()  # which checks that it stops cleanly
        self._retire_store()

    def summary(self):
        lines = [f"{name:<12}{_listed(self.ledger.tallies(name))}" for name in WORKERS]
        return "\n".join([*lines, *(f"{count:>12,} {name}" for name, count in self.events.items())])

    def _require_life(self):
        dead = [name for name, process in self._processes.items() if not process.is_alive()]
        assert not dead, f"{dead} failed, and wrote why to standard error"
        assert self._server.process.poll() is None, self._server.log

    def _check_all_values(self):
        """While nobody writes. Return how many there are."""
        keys = [key.decode() for key in self._ask("KEYS", "*")]
        values = zip(keys, self._ask("MGET", *keys) if keys else [], strict=True)
        found = {key: value for key, value in values if value is not None}
        for key, value in found.items():
            family, number = key.split(":")
            if family == "contested":
                version_in(key, value)
                continue
            oldest = self.ledger.acknowledged[int(number)]
            version = self.ledger.check(int(number), key, value, oldest)
            if family == "left" and (twin := found.get(f"right:{number}")):
                assert version_in(f"right:{number}", twin) == version, f"{key} is half of a batch"
        return len(found)

    def _retire_store(self):
        audit(store := open_store(STORE))
        totals = store.statistics()
        self.events.update(
            {
                "audits": 1,
                "evictions": totals.evictions,
                "expirations": totals.expirations,
                "shards emptied after a kill": totals.recoveries,
            }
        )
        store_path(STORE).unlink()

    # Processes

    def _start_worker(self, name):
        worker = Worker(name, self.ledger, next(self._seeds))
        self._processes[name] = multiprocessing.get_context("fork").Process(target=worker.run)
        self._processes[name].start()

    def _kill_worker(self, name):
        with closing(self._processes.pop(name)) as process:
            process.kill()
            process.join()
            assert process.exitcode == -signal.SIGKILL, f"{name} wrote why to standard error"

    def _start_server(self):
        flags = ["--data-dir", self._data_dir, "--fsync", self._fsync, "--policy", self._policy]
        self._server = self._server_stack.enter_context(running_hotset(*_FLAGS.split(), *flags))
        eventually(lambda: self._info()["loading"] == "0", _STALL_SECONDS)
        self.ledger.announce_server(self._server.ports)

    def _kill_server(self):
        self._require_life()
        self._count_snapshots()
        self.ledger.announce_kill()
        self._server.kill()
        self._server_stack.close()
        self.events["kills of the server"] += 1

    def _count_snapshots(self):
        self.events["snapshots"] += int(self._info()["rdb_saves"])

    def _connect(self):
        return closing(Resp((self._server.host, self._server.ports["redis"])))

    def _ask(self, *words):
        with self._connect() as client:
            return client(*words)

    def _info(self):
        with self._connect() as client:
            return client.info()


def _listed(tallies):
    return "".join(f"{count:>12,} {name}" for name, count in tallies.items())
