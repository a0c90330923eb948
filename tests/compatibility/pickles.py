"""Pickles the caches, and what they report, as users' programs do.

Run `python -m tests.compatibility.pickles FOLDER` with a release installed to pin that release.
"""

import json
import os
import pickle
import sys
import tempfile
from pathlib import Path

from hotset import Cache, RemoteCache, SharedCache, SignedPickle, cached

CENTURY = 100 * 365 * 86_400
SECRET = "a secret for the fixtures"


class Shop:
    @cached
    def price(self, item):
        return 3


def memoized():
    """The caches of a method, and of a function with `*args`."""
    shop, describe = Shop(), cached(lambda *args: repr(args))
    shop.price("tea")
    describe(1, 2)
    return pickle.loads(pickle.dumps((Shop.price.cache, describe.cache)))


def samples():
    plain = Cache(3, ttl=CENTURY, curve=True)
    plain.set_many({"old": 1, ("tuple", 2): [2], "new": None})
    plain.set("old", 1, ttl=None)
    plain.get("old")
    weighed = Cache(max_bytes="1MiB", policy="tinylfu")
    weighed["k"] = b"v" * 1000
    return {
        "cache": plain,
        "weighed-cache": weighed,
        "shared-cache": SharedCache("pickled", ttl=60, compress_over="1KiB", curve=True),
        "shared-cache-with-serializer": SharedCache("pickled", serializer=SignedPickle(SECRET)),
        "remote-cache": RemoteCache("redis://127.0.0.1:1/2", ttl=60, prefix="app:"),
        "signing-remote-cache": RemoteCache("redis://127.0.0.1:1", serializer=SignedPickle(SECRET)),
        "memoized": memoized(),
        "reports": (plain.stats(), cached(json.loads).cache_info(), plain.curve()),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/dev/shm") as os.environ["HOTSET_STORE_DIR"]:
        for name, sample in samples().items():
            Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(sample))
