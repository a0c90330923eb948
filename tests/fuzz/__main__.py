"""Fuzzes hotset's parsers with atheris, and its HTTP routes with schemathesis."""

import argparse
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.fuzz import runs
from tests.fuzz.targets import PARSERS

_TARGETS = (*PARSERS, "http")


def main():
    flags = _flags()
    if flags.replay:
        return runs.replay(flags.targets[0], flags.replay)
    names = list(dict.fromkeys(flags.targets or _TARGETS))
    print(f"Fuzzing for {flags.seconds} s each: {', '.join(names)}", flush=True)
    pool = ThreadPoolExecutor(flags.jobs)
    try:
        findings = sum(pool.map(lambda name: _fuzz(name, flags), names))
    finally:
        pool.shutdown(cancel_futures=True)  # or Ctrl-C would start the next targets
    return 1 if findings else 0


def _flags():
    parser = argparse.ArgumentParser(prog="make fuzz", description=__doc__)
    add = parser.add_argument
    add("targets", nargs="*", help=f"by default all: {', '.join(_TARGETS)}")
    add("--seconds", type=int, default=600, help="for each target; by default 600")
    add("--jobs", type=int, default=2, help="targets at a time; by default 2")
    add("--seed", type=int, default=random.randrange(1, 2**31), help="by default a random one")
    add("--replay", type=Path, metavar="FILE", help="give one parser this one input")
    flags = parser.parse_args()
    if unknown := set(flags.targets) - set(_TARGETS):
        parser.error(f"there is no target {min(unknown)}; choose from {', '.join(_TARGETS)}")
    if min(flags.seconds, flags.jobs) < 1:
        parser.error("--seconds and --jobs must be above zero")
    if flags.replay and (len(flags.targets) != 1 or flags.targets[0] not in PARSERS):
        parser.error("--replay needs the name of one parser")
    return flags


def _fuzz(name, flags):
    """Return whether there is a finding."""
    if name in PARSERS:
        figures, reproduction = runs.fuzz_parser(name, flags.seconds, flags.seed)
    else:
        figures, reproduction = runs.fuzz_http(flags.seconds, flags.seed)
    finding = f"\n  FAILED. The cause is in {runs.log_of(name)}. To see it again: {reproduction}"
    print(f"{name}: {figures}{finding if reproduction else ''}", flush=True)
    return bool(reproduction)


if __name__ == "__main__":
    sys.exit(main())
