"""Every protocol, attached processes, persistence, eviction and kills, all at once."""

import random
import time
from contextlib import closing
from statistics import median

import pytest

from tests.reliability.ledger import Ledger, seal
from tests.reliability.soak import VICTIMS, Soak
from tests.reliability.workload import WORKERS

MIB = 1024**2
MOST_GROWTH = 8 * MIB
MOST_NEW_DESCRIPTORS = 4  # connections and a snapshot's files come and go
EVENTS = [
    "kills of attached processes",
    "kills of the server",
    "recoveries from the disk",
    "values recovered",
    "values at the end",
    "evictions",
    "expirations",
    "snapshots",
    "audits",
]


@pytest.fixture
def soak(store_dir, tmp_path):
    with closing(Soak(tmp_path)) as running:
        running.start()
        yield running


def do_every_harm(soak, chance, pause):
    harms = [*[soak.kill_attached] * 8, soak.kill_server, soak.save]
    for harm in [*chance.sample(harms, len(harms)), soak.lose_store]:
        soak.let_all_work(pause)
        harm()


def require_that_all_was_done(soak, events):
    assert [event for event in events if not soak.events[event]] == []
    assert [name for name in WORKERS if not all(soak.ledger.tallies(name).values())] == []


def growth(samples):
    """From the second quarter to the last. The first is for warming up."""
    quarter = len(samples) // 4
    return median(samples[-quarter:]) - median(samples[quarter : 2 * quarter])


@pytest.mark.slow
def test_no_value_is_wrong_after_each_kind_of_kill(soak):
    do_every_harm(soak, random.Random(1), pause=0.05)
    soak.let_store_fill()
    soak.finish()
    require_that_all_was_done(soak, EVENTS)


@pytest.mark.soak
@pytest.mark.timeout(0)  # its length is an option, and each of its waits has a bound
def test_a_long_run_stays_right_and_does_not_grow(soak, pytestconfig, capsys):
    """In its second half, the server and one attached process are spared, and are measured."""
    half, chance, samples = pytestconfig.getoption("soak_minutes") * 30, random.Random(2), []
    end = time.monotonic() + half
    while time.monotonic() < end:
        do_every_harm(soak, chance, pause=1)
    end = time.monotonic() + half
    while time.monotonic() < end or len(samples) < 8:
        soak.kill_attached(VICTIMS)
        soak.let_all_work(1)
        samples.append(soak.usage())
    soak.finish()

    usage = {name: list(zip(*(each[name] for each in samples), strict=True)) for name in samples[0]}
    with capsys.disabled():
        print(f"\n{soak.summary()}")
        for name, (memory, descriptors) in usage.items():
            print(
                f"{name}: {median(memory) / MIB:.1f} MiB ({growth(memory) / MIB:+.1f}), "
                f"{median(descriptors):g} descriptors ({growth(descriptors):+g})"
            )
    require_that_all_was_done(soak, [*EVENTS, "shards emptied after a kill"])
    for name, (memory, descriptors) in usage.items():
        assert growth(memory) <= MOST_GROWTH, name
        assert growth(descriptors) <= MOST_NEW_DESCRIPTORS, name


@pytest.mark.parametrize(
    ("key", "version", "damage", "problem"),
    [
        ("k", 2, lambda value: value[:-1], "is torn"),
        ("k", 2, lambda value: value[:50] + b"!" + value[51:], "is torn"),
        ("other", 2, bytes, "has the value of"),
        ("k", 1, bytes, "is stale"),
        ("k", 3, bytes, "nobody sent"),
    ],
)
def test_the_ledger_knows_a_wrong_value(key, version, damage, problem):
    ledger, chance = Ledger(["writer"]), random.Random(1)
    ledger.sent[0] = 2
    assert ledger.check(0, "k", seal("k", 2, 100, chance), oldest=2) == 2
    with pytest.raises(AssertionError, match=problem):
        ledger.check(0, "k", damage(seal(key, version, 100, chance)), oldest=2)
