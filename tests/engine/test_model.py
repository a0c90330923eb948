"""The store against a plain model, with its invariants audited after every step."""

import random
from collections import OrderedDict
from dataclasses import dataclass

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from hotset.engine.entries.kinds import Kind
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header
from tests.support.stores import scan_all, sweep_all

databases = st.sampled_from([0, 0, 0, 15])
keys = st.sampled_from([b"", *(b"%d" % n for n in range(10)), b"k" * 255, b"k" * 256, b"k" * 5000])
sizes = st.one_of(st.integers(0, 120), st.integers(900, 1100), st.integers(0, 20_000))
values = st.one_of(
    st.builds(lambda size, seed: random.Random(seed).randbytes(size), sizes, st.integers(0, 9)),
    st.builds(lambda size: random.Random(1).randbytes(size) * 2, sizes.map(lambda n: n // 2)),
    st.integers(-(2**63) - 1, 2**63).map(lambda number: b"%d" % number),
    st.sampled_from([b"-0", b"007", b"+1", b"1 "]),
)
ttls = st.one_of(st.none(), st.integers(0, 100), st.integers(0, 10**9))


@dataclass
class Entry:
    value: bytes
    kind: int
    deadline: int | None
    hits: int = 0


class StoreMachine(RuleBasedStateMachine):
    """With `exact`, the model predicts each eviction. Otherwise it accepts the store's choice."""

    def __init__(self, header, exact):
        super().__init__()
        self.store = create_store(header)
        self.store.advance_clock(0)
        self.exact = exact
        self.just_stored = None
        self.now = self.evictions = 0
        self.entries = OrderedDict()  # by database and key; the next victim first

    def db(self, number):
        return Database(self.store, number)

    def use(self, place):
        self.entries[place].hits = min(self.entries[place].hits + 1, 31)
        if self.store.header.policy != "fifo":
            self.entries.move_to_end(place)

    def put(self, place, value, kind, deadline):
        if deadline is not None and deadline <= self.now:
            self.entries.pop(place, None)
        elif place in self.entries:
            self.entries[place] = Entry(value, kind, deadline, self.entries[place].hits)
            self.use(place)
        else:
            if self.exact and len(self.entries) == self.store.header.max_entries:
                by_hits = self.store.header.policy == "lfu"
                del self.entries[min(self.entries, key=lambda p: by_hits * self.entries[p].hits)]
                self.evictions += 1
            self.entries[place] = Entry(value, kind, deadline)
        self.just_stored = place if place in self.entries else None

    def deadline(self, ttl):
        return None if ttl is None else self.now + ttl

    @rule(number=databases, key=keys, value=values, kind=st.sampled_from(Kind), ttl=ttls)
    def set(self, number, key, value, kind, ttl):
        self.db(number).set(key, value, kind, ttl)
        self.put((number, key), value, kind, self.deadline(ttl))

    @rule(number=databases, items=st.dictionaries(keys, values, max_size=4), ttl=ttls)
    def set_many(self, number, items, ttl):
        self.db(number).set_many({key: (value, 0) for key, value in items.items()}, ttl)
        for key, value in items.items():
            self.put((number, key), value, 0, self.deadline(ttl))

    @rule(number=databases, first=st.integers(0, 500), count=st.integers(50, 300), ttl=ttls)
    def fill(self, number, first, count, ttl):
        for n in range(first, first + (3 if self.exact else count)):
            self.set(number, b"bulk%d" % n, b"v" * (n % 7 * 20), Kind.BYTES, ttl)

    @rule(number=databases, stride=st.integers(2, 5))
    def thin_out(self, number, stride):
        self.delete(number, [b"bulk%d" % n for n in range(800) if n % stride])

    @rule(number=databases, key=keys)
    def get(self, number, key):
        entry = self.entries.get((number, key))
        left = entry and entry.deadline and entry.deadline - self.now
        assert self.db(number).get(key) == (entry and (entry.value, entry.kind, left))
        if entry:
            self.use((number, key))

    @rule(number=databases, key=keys, first=st.integers(0, 9000), length=st.integers(1, 9000))
    def get_range(self, number, key, first, length):
        entry = self.entries.get((number, key))
        expected = entry.value[first : first + length] if entry else b""
        assert self.db(number).get_range(key, first, first + length - 1) == expected
        if entry:
            self.use((number, key))

    @rule(number=databases, names=st.lists(keys, max_size=3))
    def delete(self, number, names):
        present = sum(bool(self.entries.pop((number, key), None)) for key in names)
        assert self.db(number).delete(*names) == present

    @rule(number=databases, key=keys, delta=st.integers(-(2**63), 2**63 - 1))
    def increment(self, number, key, delta):
        old = self.entries.get((number, key), Entry(b"0", 0, None))
        digits = old.value.removeprefix(b"-")
        is_number = digits.isdigit() and b"%d" % int(old.value) == old.value
        if not is_number or not -(2**63) <= int(old.value) < 2**63:
            with pytest.raises(ValueError, match="not an integer"):
                self.db(number).increment(key, delta)
        elif not -(2**63) <= int(old.value) + delta < 2**63:
            with pytest.raises(OverflowError):
                self.db(number).increment(key, delta)
        else:
            assert self.db(number).increment(key, delta) == int(old.value) + delta
            self.put((number, key), b"%d" % (int(old.value) + delta), Kind.INTEGER, old.deadline)

    @rule(number=databases, key=keys, offset=st.none() | st.integers(0, 6000), data=values)
    def overwrite(self, number, key, offset, data):
        old = self.entries.get((number, key), Entry(b"", 0, None))
        start = len(old.value) if offset is None else offset
        value = old.value.ljust(start, b"\0")[:start] + data + old.value[start + len(data) :]
        length = self.db(number).overwrite(key, offset, data, 30_000)
        assert length == (len(value) if start + len(data) <= 30_000 else None)
        if length is not None:
            self.put((number, key), value, Kind.BYTES, old.deadline)

    @rule(number=databases, key=keys, ttl=ttls)
    def expire(self, number, key, ttl):
        old = self.entries.get((number, key))
        assert self.db(number).expire(key, ttl) == bool(old)
        if old:
            self.put((number, key), old.value, old.kind, self.deadline(ttl))

    @rule(
        source=st.tuples(databases, keys),
        destination=st.tuples(databases, keys),
        replace=st.booleans(),
        move=st.booleans(),
    )
    def copy(self, source, destination, replace, move):
        old = self.entries.get(source)
        expected = old and (replace or destination not in self.entries)
        assert (
            self.db(source[0]).copy(source[1], *destination, replace=replace, move=move) == expected
        )
        if expected and source != destination:
            if move:
                del self.entries[source]
            self.put(destination, old.value, old.kind, old.deadline)

    @rule(number=databases)
    def clear(self, number):
        self.db(number).clear()
        self.forget(lambda place, _: place[0] == number)

    @rule(milliseconds=st.integers(1, 60) | st.integers(1, 10**9))
    def wait(self, milliseconds):
        self.store.advance_clock(milliseconds)
        self.now += milliseconds
        self.forget(lambda _, entry: entry.deadline is not None and entry.deadline <= self.now)

    @rule(size=st.sampled_from([None, 0, 1000]))
    def compress_over(self, size):
        self.store.compress_over(size)

    @rule(budget=st.integers(1, 50))
    def sweep_a_little(self, budget):
        self.store.sweep(budget)

    @rule()
    def sweep(self):
        sweep_all(self.store)
        assert self.store.statistics().entries == len(self.entries)

    def forget(self, is_gone):
        self.entries = OrderedDict(item for item in self.entries.items() if not is_gone(*item))

    @invariant()
    def agrees_with_the_model(self):
        audit(self.store)
        stored = [(number, key) for number in (0, 15) for key in scan_all(self.db(number))]
        assert self.just_stored is None or self.just_stored in stored
        self.just_stored = None
        statistics = self.store.statistics()
        if not self.exact:
            lost = self.entries.keys() - stored
            assert len(lost) <= statistics.evictions - self.evictions
            self.evictions = statistics.evictions
            self.forget(lambda place, _: place in lost)
        assert sorted(stored) == sorted(self.entries)
        assert statistics.evictions == self.evictions
        assert statistics.used_bytes <= self.store.header.max_bytes


@pytest.mark.parametrize(
    ("max_bytes", "max_entries", "shards", "exact"),
    [
        pytest.param(2**20, 6, 1, True, id="exact order"),
        pytest.param(2**22, None, 4, True, id="no pressure"),
        pytest.param(2**16, None, 1, False, id="smallest store"),
        pytest.param(2**17, None, 3, False, id="short of bytes"),
        pytest.param(2**18, 40, 4, False, id="short of entries", marks=pytest.mark.slow),
    ],
)
def test_store_follows_the_model(policy, max_bytes, max_entries, shards, exact):
    header = Header(max_bytes, max_entries, shards, policy, seed=random.Random(1).randbytes(32))
    is_modelled = policy in ("lru", "fifo", "lfu")
    run_state_machine_as_test(
        lambda: StoreMachine(header, exact and (is_modelled or not max_entries)),
        settings=settings(max_examples=25, stateful_step_count=60),
    )
