import random

import pytest

from hotset.engine.store.anonymous import create_store
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header
from hotset.insight.analyzer import Analyzer
from hotset.insight.hot_keys import HotKeys


@pytest.fixture
def store():
    return create_store(Header(2**26, None, 4, "lru", seed=random.Random(1).randbytes(32)))


def test_the_hottest_of_many_keys_come_first_with_their_shares(store):
    analyzer, chance = Analyzer(store, curve=False, hot_keys=True), random.Random(1)
    db, other = Database(store), Database(store, 3)
    db.set(b"present", b"v")
    for n in range(100_000):
        if (roll := chance.random()) < 0.3:
            db.get(b"present")
        elif roll < 0.4:
            other.get(b"absent")
        else:
            db.set(b"cold%d" % n, b"v")
        if n % 1000 == 0:
            analyzer.hot_keys(1)
    first, second, third = analyzer.hot_keys(3)
    assert [(hot.database, hot.key) for hot in (first, second)] == [(0, b"present"), (3, b"absent")]
    assert [first.share, second.share, third.share] == pytest.approx([0.3, 0.1, 0], abs=0.04)
    assert first.uses == pytest.approx(30_000, rel=0.2)


def test_a_long_key_is_cut(store):
    analyzer = Analyzer(store, curve=False, hot_keys=True)
    Database(store).get(b"k" * 5000)
    assert [hot.shown for hot in analyzer.hot_keys(5)] == [b"k" * 119 + b"..."]


def test_old_uses_fade():
    sketch = HotKeys()
    sketch.add([((0, b"past", 4), 100)] * 10, now=0)
    sketch.add([((0, b"present", 7), 10)] * 10, now=150)
    assert [hot.key for hot in sketch.top(5)] == [b"present", b"past"]
    sketch.add([], now=1000)
    assert sketch.top(5) == []


def test_the_sketch_is_bounded():
    sketch = HotKeys()
    for start in range(0, 50_000, 100):
        sketch.add([((0, b"%05d" % n, 5), 1) for n in range(start, start + 100)], now=0)
    assert 100 <= len(sketch.top(50_000)) < 512
