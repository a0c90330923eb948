"""Clients that keep a history while a cluster changes, and what must be true of that."""

import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from typing import NamedTuple

from tests.support.clients import Resp
from tests.support.servers import eventually

KEYS = [f"counter{number}" for number in range(24)]


class Write(NamedTuple):
    node: str
    began: float
    ended: float
    total: int
    is_confirmed: bool  # by WAIT


class Witnesses:
    """One for each node. Each increments every key there, whoever is said to own it.

    With no `copies`, no write is confirmed, since a failure may lose every copy.
    """

    def __init__(self, copies=1):
        self._copies = copies
        self.writes, self.is_done = defaultdict(list), threading.Event()
        self._threads = []

    def watch(self, node):
        self._threads.append(threading.Thread(target=self._write, args=[node]))
        self._threads[-1].start()

    def stop(self):
        self.is_done.set()
        for thread in self._threads:
            thread.join()

    def see_progress(self):
        """Wait until every key has had a write that began after now, confirmed if any can be."""
        now = time.monotonic()

        def has_one(key):
            writes = (each for each in self.writes[key][::-1] if each.began > now)
            return any(each.is_confirmed or not self._copies for each in writes)

        eventually(lambda: all(map(has_one, KEYS)), 60, 0.05)

    def writers(self):
        return {each.node for key in KEYS for each in self.writes[key][:]}

    def check(self):
        for key, writes in self.writes.items():
            writes.sort(key=lambda write: write.began)
            _check_one_writer_at_a_time(key, writes)
            _check_confirmed_writes_last(key, writes)

    def _write(self, node):
        while not self.is_done.wait(0.02):
            with suppress(OSError):
                client = Resp((node.host, node.ports["redis"]))
                try:
                    client.socket.settimeout(4)
                    while not self.is_done.wait(0.002):
                        self._write_all(node, client)
                finally:
                    client.close()

    def _write_all(self, node, client):
        began = time.monotonic()
        totals = client.pipeline(("INCR", key) for key in KEYS)
        ended, is_confirmed = time.monotonic(), False
        try:
            is_confirmed = bool(self._copies) and client("WAIT", self._copies, 20) >= self._copies
        finally:
            for key, total in zip(KEYS, totals, strict=True):
                if isinstance(total, int):
                    self.writes[key].append(Write(node.address, began, ended, total, is_confirmed))


def _check_one_writer_at_a_time(key, writes):
    """A node that writes again after another has must go on from the other's total."""
    latest, ended = {}, iter(sorted(writes, key=lambda write: write.ended))
    earlier = next(ended, None)
    for write in writes:
        while earlier and earlier.ended < write.began:
            latest[earlier.node], earlier = earlier, next(ended, None)
        own = latest.get(write.node)
        for other in latest.values() if own else ():
            has_ignored_it = own.ended < other.began and write.total == own.total + 1
            assert not has_ignored_it or write.total == other.total + 1, (
                f"{key} had two writers: {own}, {other}, {write}"
            )


def _check_confirmed_writes_last(key, writes):
    confirmed = sorted((each for each in writes if each.is_confirmed), key=lambda each: each.ended)
    totals = [each.total for each in confirmed]
    assert len(set(totals)) == len(totals), f"two confirmed writes gave {key} the same total"
    floor, position = 0, 0
    for write in writes:
        while position < len(confirmed) and confirmed[position].ended < write.began:
            floor, position = max(floor, confirmed[position].total), position + 1
        assert write.total > floor, f"{key} had reached {floor} before {write}"


@contextmanager
def witnessing(cluster, copies=1):
    witnesses = Witnesses(copies)
    try:
        for node in cluster.nodes:
            witnesses.watch(node)
        witnesses.see_progress()
        yield witnesses
        witnesses.see_progress()
    finally:
        witnesses.stop()
    witnesses.check()
