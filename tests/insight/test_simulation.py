from functools import cache
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset import Cache
from hotset.insight.simulation import OPTIMAL, Simulation, Size
from hotset.insight.trace import Operation, Trace
from tests.support.traffic import replay, zipf

READ, WRITE, DELETE = Operation


def hit_rate(steps, size, policy, in_bytes=False):
    return Simulation(Trace.of(steps)).hit_rate(Size(size, in_bytes), policy)


@pytest.mark.parametrize("policy", ["lru", "fifo", "lfu", "tinylfu"])
def test_a_replay_gives_what_a_cache_does(policy):
    keys = zipf(30_000, 3000)
    real = replay(Cache(200, policy=policy), keys)
    by_chance = 0.01 if policy == "tinylfu" else 0  # its sketch collides on other keys
    simulated = hit_rate([(READ, key, None) for key in keys], 200, policy)
    assert simulated == pytest.approx(real, abs=by_chance)


def test_a_replay_with_sizes_gives_what_a_cache_does():
    real, steps = Cache(max_bytes=5000, sizeof=int), []
    for key in zipf(10_000, 1000):
        steps.append((READ, key, size := int(key[1:]) % 7 * 900 if key.endswith("3") else 40))
        if real.get(key) is None and size <= 5000:
            real[key] = size
    assert hit_rate(steps, 5000, "lru", in_bytes=True) == real.stats().hit_rate


@given(
    st.lists(
        st.tuples(st.sampled_from([READ, READ, WRITE, DELETE]), st.integers(0, 4)), max_size=25
    ),
    st.integers(1, 3),
)
def test_no_choice_of_evictions_beats_the_optimum(steps, size):
    steps = [*steps, (READ, 0)]

    @cache
    def most_hits(position, held):
        if position == len(steps):
            return 0
        operation, key = steps[position]
        candidates = held - {key} if operation == DELETE else held | {key}
        choices = combinations(candidates, min(size, len(candidates)))
        is_hit = operation == READ and key in held
        return is_hit + max(most_hits(position + 1, frozenset(kept)) for kept in choices)

    reads = sum(operation == READ for operation, _ in steps)
    optimum = hit_rate([(*step, None) for step in steps], size, OPTIMAL)
    assert optimum == most_hits(0, frozenset()) / reads


@pytest.mark.parametrize("policy", ["lru", OPTIMAL])
def test_writes_fill_and_deletes_remove(policy):
    steps = [(operation, "k", None) for operation in (WRITE, READ, DELETE, READ, READ, READ)]
    assert hit_rate(steps, 1, policy) == 3 / 4
