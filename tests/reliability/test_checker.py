import random
from itertools import combinations, permutations

import pytest

from tests.reliability.checker import Call, overlaps, step, violation

# Each call is: verb, argument, result, start, end.
BAD = {
    "a stale read": [("set", 1, None, 0, 1), ("set", 2, None, 2, 3), ("get", None, 1, 4, 5)],
    "a read from the future": [("get", None, 1, 0, 1), ("set", 1, None, 2, 3)],
    "a lost increment": [("incr", None, 1, 0, 9), ("incr", None, 1, 0, 9)],
    "two successful adds": [("add", 1, True, 0, 9), ("add", 2, True, 0, 9)],
    "two successful deletes": [("set", 1, None, 0, 1), *[("delete", None, True, 2, 9)] * 2],
    "a lost write": [("set", 1, None, 0, 1), ("get", None, None, 2, 3)],
    "a key that comes back": [
        ("set", 1, None, 0, 1),
        ("delete", None, True, 2, 3),
        ("get", None, 1, 4, 5),
    ],
    "a write that is seen and then unseen": [
        ("set", 1, None, 0, 9),
        ("get", None, 1, 1, 2),
        ("get", None, None, 3, 4),
    ],
}
GOOD = {
    "a read that overtakes a write": [("set", 1, None, 0, 9), ("get", None, None, 7, 8)],
    "increments that end out of order": [("incr", None, 2, 0, 5), ("incr", None, 1, 4, 9)],
    "two adds with a slow delete between": [
        ("delete", None, True, 0, 9),
        ("add", 1, True, 1, 2),
        ("add", 2, True, 3, 4),
    ],
}


def history_of(calls, key="k"):
    return [Call(f"{key}{n}", key, *call) for n, call in enumerate(calls)]


@pytest.mark.parametrize("name", BAD)
def test_a_bad_history_is_rejected_even_beside_a_good_key(name):
    assert violation(history_of([("get", None, None, -2, -1)], "other") + history_of(BAD[name]))


@pytest.mark.parametrize("name", GOOD)
def test_overlapping_calls_may_take_effect_in_any_order(name):
    assert violation(history_of(GOOD[name])) is None


def is_valid_order(calls):
    value = None
    for call in calls:
        value, result = step(value, call)
        if result != call.result:
            return False
    return not any(later.end < earlier.start for earlier, later in combinations(calls, 2))


def test_the_search_agrees_with_trying_every_order():
    chance, verdicts = random.Random(1), []
    results = {"get": [None, 1, 2], "set": [None], "incr": [1, 2], "add": [True, False]}
    for _ in range(1000):
        history = []
        for client, count in ("a", 2), ("b", 2), ("c", 1):
            times = sorted(chance.sample(range(20), 2 * count))
            for span in zip(times[::2], times[1::2], strict=True):
                verb = chance.choice([*results])
                history.append(Call(client, "k", verb, 1, chance.choice(results[verb]), *span))
        verdicts.append(violation(history) is None)
        assert verdicts[-1] == any(map(is_valid_order, permutations(history))), history
    assert 50 < sum(verdicts) < 950


def test_only_simultaneous_calls_on_one_key_overlap():
    calls = history_of(("get", None, None, *span) for span in [(0, 3), (2, 5), (6, 7)])
    elsewhere = history_of([("get", None, None, 0, 9)], "other")
    assert list(overlaps(calls + elsewhere)) == [(calls[0], calls[1])]
