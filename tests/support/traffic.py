"""Made-up requests with known shapes."""

import random
from itertools import accumulate


def zipf(count, keys, seed=1):
    weights = list(accumulate(1 / rank**0.9 for rank in range(1, keys + 1)))
    return [f"k{n}" for n in random.Random(seed).choices(range(keys), cum_weights=weights, k=count)]


def recent(count, reach, prefix="r"):
    """Each key is new, and comes once more within `reach` newer ones. Frequency tells nothing."""
    chance = random.Random(2)
    times = [(n + delay, n) for n in range(count // 2) for delay in (0, chance.uniform(0, reach))]
    return [f"{prefix}{n}" for _, n in sorted(times)]


def replay(cache, keys, value=1):
    """Use keys as a cache's caller would, and return the share that were hits."""
    hits = 0
    for key in keys:
        if cache.get(key) is None:
            cache.set(key, value)
        else:
            hits += 1
    return hits / len(keys)
