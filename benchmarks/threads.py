"""Two threads' throughput beside one's, on free-threaded CPython.

The measuring is done by `threads_worker`, in the environment that `make bench` makes for it.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.library import KEYS, skewed
from benchmarks.results import Row, ratio_row

_PYTHON = Path(sys.prefix, "free-threaded/bin/python")


def _rates(one: list[float], two: list[float]) -> str:
    return f"{median(two) / 1e6:.1f}M/s ÷ {median(one) / 1e6:.1f}M/s"


def two_threads() -> Iterator[Row]:
    request = {"entries": KEYS, "keys_by_core": [skewed(20_000, seed=core) for core in (0, 1)]}
    output = subprocess.check_output(
        [_PYTHON, "-m", "benchmarks.threads_worker"],
        input=json.dumps(request),
        text=True,
        cwd=Path(__file__).parents[1],
    )
    version, rates = json.loads(output)
    for what, peer in [
        ("Cache.get", "cachebox"),
        ("memoized hit", "lru_cache"),
        ("SharedCache.get", None),
    ]:
        one, two = rates[what]
        row = ratio_row(f"Two threads' throughput ÷ one's on {version}, {what}", two, one, None)
        row.ours = _rates(one, two)
        if peer:
            one, two = rates[peer]
            ratio = ratio_row(peer, two, one, None).figure
            row.peer = f"{peer} {_rates(one, two)}, a ratio of {ratio:.2f}"
        yield row
