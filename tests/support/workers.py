"""Processes that work on the named store "app"."""

import multiprocessing
import os
import random
import signal
from contextlib import contextmanager

from hotset.engine.named.opening import open_store
from hotset.engine.store.database import Database
from tests.support.servers import eventually
from tests.support.stores import is_sealed, sealed, value_of

PAIR = [b"left", b"right"]


def churn(seed, steps, sizes=(10, 200, 3000, 40_000)):
    db, chance = Database(open_store("app")), random.Random(seed)
    for _ in range(steps):
        key = b"%d" % chance.randrange(300)
        if (found := value_of(db, key)) is not None:
            assert is_sealed(key, found)
        value = sealed(key, chance.randbytes(8) * (chance.choice(sizes) // 8))
        db.set(key, value, ttl=chance.choice([None, 1, 1000]))
        db.set_many(dict.fromkeys(PAIR, (b"%d" % chance.getrandbits(40), 0)))
        assert len({record[0] for record in db.get_many(PAIR) if record}) <= 1
        db.store.sweep(5)


@contextmanager
def workers(function, *argument_lists):
    context = multiprocessing.get_context("fork")
    processes = [context.Process(target=function, args=arguments) for arguments in argument_lists]
    for process in processes:
        process.start()
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def wait_for_progress(store):
    before = store.statistics().hits
    eventually(lambda: store.statistics().hits > before + 20)


def stop_until(worker, store, probe):
    """Stop a worker at one point after another, until the probe shows that it holds a lock."""

    def attempt():
        os.kill(worker.pid, signal.SIGCONT)
        wait_for_progress(store)
        os.kill(worker.pid, signal.SIGSTOP)
        os.waitpid(worker.pid, os.WUNTRACED)
        return probe()

    return eventually(attempt, seconds=60)
