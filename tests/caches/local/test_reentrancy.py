"""Keys, values and hooks may run any Python code in the middle of a call."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import Cache
from tests.caches.scripts import python


class Meddler:
    """Collides with others, and uses the cache whenever it is hashed, compared or dropped."""

    def __init__(self, name, meddle):
        self.name, self.meddle = name, meddle

    def __hash__(self):
        self.meddle()
        return self.name % 3

    def __eq__(self, other):
        self.meddle()
        return isinstance(other, Meddler) and self.name == other.name

    def __del__(self):
        self.meddle(may_raise=False)


@pytest.mark.parametrize("threads", [1, 4])
def test_keys_values_and_callbacks_may_raise_or_call_back(policy, threads):
    chance, calm = random.Random(1), []

    def act():
        key, value = Meddler(name := chance.randrange(30), meddle), Meddler(name, meddle)
        found = chance.choice([
            lambda: cache.set(key, value, chance.choice([None, 1e-5, 100])),
            lambda: cache.add(key, value) and None,
            lambda: cache.get(key),
            lambda: cache.pop(key, None),
            lambda: cache.clear() if name == 0 else cache.touch(key, 5) and None,
        ])()  # fmt: skip
        assert not found or found.name == name

    def meddle(may_raise=True):
        luck = 1 if calm else chance.random()
        if luck < 0.01 and may_raise:
            raise ZeroDivisionError
        if luck < 0.06:
            if luck < 0.02:
                time.sleep(0)
            attempt()

    def attempt(*_):
        try:
            act()
        except ZeroDivisionError:
            return

    cache = Cache(12, policy=policy, on_remove=None if threads == 1 else lambda *_: meddle(False))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(attempt, range(5000)))
    calm.append(True)
    time.sleep(0.001)
    names = [key.name for key in cache]
    assert len(names) == len(set(names)) == len(cache) <= 12


def test_an_audit_hook_cannot_catch_it_half_way():
    script = """
import sys, hotset
cache = hotset.Cache()
cache[1.5, 2] = "v"
sys.addaudithook(lambda *_: cache.clear())
print(cache.get((float("1.5"), 2)))
"""
    assert python(script) == "v"
