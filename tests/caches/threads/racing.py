"""Runs functions in threads that overlap as much as they can."""

import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

THREADS = 4


def race(*functions):
    """Call each with a seeded Random, all at once. Return their results, or raise an error."""
    barrier, interval = threading.Barrier(len(functions)), sys.getswitchinterval()

    def run(seed, function):
        barrier.wait()
        return function(random.Random(seed))

    sys.setswitchinterval(1e-5)  # where there is a GIL
    try:
        with ThreadPoolExecutor(len(functions)) as pool:
            return list(pool.map(run, range(len(functions)), functions))
    finally:
        sys.setswitchinterval(interval)


def race_copies(function, *, beside=None):
    """Race several copies of a function, and call `beside` over and over until they have ended."""
    ended = []

    def run(chance):
        try:
            return function(chance)
        finally:
            ended.append(True)

    def repeat(chance):
        while beside and len(ended) < THREADS:
            beside(chance)

    return race(*[run] * THREADS, repeat)[:THREADS]
