"""Limits are exact across threads and processes, also when a process is killed."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

from limits import parse

from hotset.engine.named.opening import open_store
from tests.support.servers import eventually
from tests.support.workers import workers

# No window of a thousand years ends during a test.
LIMIT = parse("3000 per 1000 years")
ENDLESS = parse("1000000000 per 1000 years")


def test_processes_and_their_threads_get_exactly_the_limit(limiter):
    allowed, barrier = multiprocessing.RawArray("q", 4), multiprocessing.Barrier(4)

    def work(number):
        barrier.wait()
        with ThreadPoolExecutor(2) as pool:
            counts = pool.map(lambda _: sum(limiter.hit(LIMIT) for _ in range(1000)), range(2))
            allowed[number] = sum(counts)

    with workers(work, *([number] for number in range(4))) as processes:
        for process in processes:
            process.join()
    assert sum(allowed) == LIMIT.amount


def test_racing_for_the_last_room_in_a_full_store_counts_each_hit_once(new_limiter):
    limiter = new_limiter(max_bytes="512KiB", policy="lru")

    def work(number):
        for turn in range(3000):
            limiter.hit(LIMIT, f"{number} {turn}")
            limiter.hit(ENDLESS)

    with workers(work, [0], [1], [2]) as processes:
        for process in processes:
            process.join()
    assert limiter.get_window_stats(ENDLESS).remaining == ENDLESS.amount - 9000


def test_a_worker_that_is_killed_in_a_write_loses_nobodys_hits(limiter):
    store, answered = open_store("app"), multiprocessing.RawValue("q", 0)
    idle_clients = [str(number) for number in range(40)]
    for client in idle_clients:
        limiter.hit(LIMIT, client, cost=7)

    def work():
        while limiter.hit(ENDLESS):
            answered.value += 1

    def kill_one():
        before = answered.value
        with workers(work, []):
            eventually(lambda: answered.value > before + 10, pause=0.001)
        counted = ENDLESS.amount - limiter.get_window_stats(ENDLESS).remaining
        assert counted - answered.value in (0, 1)  # the last hit may have had no answer
        answered.value = counted
        left = {limiter.get_window_stats(LIMIT, client).remaining for client in idle_clients}
        assert left == {LIMIT.amount - 7}
        return store.statistics().recoveries >= 3

    eventually(kill_one, seconds=100, pause=0)
