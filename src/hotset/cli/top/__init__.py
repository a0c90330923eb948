"""`hotset top`: live statistics of a server or a named store.

- `readings`: gets the figures from the server or the store.
- `screen`: lays them out.
"""

import argparse
import io
import itertools
import os
import select
import sys
import termios
import tty
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live

from hotset.cli.common.flags import add_store_flags, chosen_target, flag_type, named_store
from hotset.cli.top.readings import Reading, ServerSource, StoreSource
from hotset.cli.top.screen import screen
from hotset.errors import HotsetError
from hotset.server.settings.formats import DURATION, NUMBER

_MOST_READINGS = 240  # enough for the widest sparkline
_FIRST_INTERVAL = 0.3  # seconds, so that rates show at once
_LONGEST_WAIT_FOR_CURVE = 30  # seconds


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    add_store_flags(parser)
    add = parser.add_argument
    add("-i", "--interval", type=flag_type(DURATION), help="default: 1s")
    add(
        "--count", type=flag_type(NUMBER.within(1, 2**31)), help="print this many screens, and exit"
    )
    add("--once", dest="count", action="store_const", const=1, help="the same as --count 1")
    parser.epilog = "Press q to quit. If the output is no terminal, the default is --once."
    flags = parser.parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    store = named_store(parser, flags)
    source = StoreSource(flags.name, store) if store else ServerSource(chosen_target(flags))
    readings = deque([source.read()], _MOST_READINGS)
    interval = flags.interval / 1000 if flags.interval else 1
    if sys.stdout.isatty() and not flags.count:
        _refresh_until_quit(source, readings, interval)
        return 0
    count = flags.count or 1
    for _ in range(count):
        source.wait(interval)
        if isinstance(source, StoreSource) and count == 1 and not flags.interval:
            _wait_for_curve(source)
        readings.append(source.read())
        Console().print(screen(source.title, readings))
    return 0


def _wait_for_curve(source: StoreSource) -> None:
    """A server keeps its hit-rate curve, but a store's is measured only while this runs."""
    if source.is_curve_coming(_LONGEST_WAIT_FOR_CURVE):
        print("Waiting for enough reads to give the curve.", file=sys.stderr)
    while source.is_curve_coming(_LONGEST_WAIT_FOR_CURVE):
        source.wait(0.2)


def _refresh_until_quit(
    source: ServerSource | StoreSource, readings: deque[Reading], interval: float
) -> None:
    problem = None
    with _single_keys(), Live(screen=True, auto_refresh=False) as live:
        for seconds in itertools.chain(
            [min(interval, _FIRST_INTERVAL)], itertools.repeat(interval)
        ):
            live.update(screen(source.title, readings, problem), refresh=True)
            if source.wait(seconds, _wants_to_quit):
                return
            try:
                readings.append(source.read())
                problem = None
            except HotsetError as error:
                problem = str(error)


@contextmanager
def _single_keys() -> Iterator[None]:
    if not sys.stdin.isatty():
        yield
        return
    before = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin)
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, before)


def _wants_to_quit(seconds: float) -> bool:
    ready, _, _ = select.select([sys.stdin] if sys.stdin.isatty() else [], [], [], seconds)
    return bool(ready) and os.read(sys.stdin.fileno(), 64).lower() in (b"q", b"\x04", b"")
