"""`hotset simulate`: replays a trace at several sizes and policies, beside the optimum."""

import argparse
import csv
import io
import math
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich.console import Console
from rich.table import Table

from hotset.cli.flags import (
    flag_type,
)
from hotset.cli.plot import check_plot_path, draw_plot
from hotset.cli.progress import Progress
from hotset.engine.policies import POLICIES
from hotset.errors import HotsetError
from hotset.insight.simulation import OPTIMAL, Simulation, Size
from hotset.insight.trace import Trace, TraceError
from hotset.insight.traces import FORMATS, read_trace
from hotset.server.settings.formats import Format, one_of
from hotset.text import escape_controls
from hotset.units import format_size, parse_size

Results = dict[Size, dict[str, float]]

_DEFAULT_SIZES = "1%,2%,5%,10%,20%,50%"


def _words(text: str) -> list[str]:
    if not (words := [word.strip() for word in text.split(",") if word.strip()]):
        raise ValueError("it is empty")
    return words


def _parse_size(word: str) -> Size | float:
    """A float is a share of what the trace holds."""
    try:
        if word.endswith("%"):
            size: Size | float = float(word[:-1]) / 100
        elif word.isdecimal():
            if word.startswith("0"):  # as in 10,000
                raise ValueError
            size = Size(int(word), in_bytes=False)
        else:
            size = Size(parse_size(word), in_bytes=word[-1].isalpha())
            if not (size.in_bytes and word[-1] in "bB"):
                raise ValueError
        if not 0 < (size.amount if isinstance(size, Size) else size * 2**40) < 2**62:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"{word!r} is not a number of entries such as 5000, a size such as 64MiB, "
            "or a share such as 5%"
        ) from None
    return size


_SIZES = Format("", lambda text: [_parse_size(word) for word in _words(text)])
_POLICIES = Format("", lambda text: list(map(one_of((*POLICIES, OPTIMAL)).parse, _words(text))))


def _add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-h", "--help", action="help", help="show this and exit")
    add("trace", nargs="?", default="-", help="plain, gz, xz or zst; by default standard input")
    add(
        "--sizes",
        type=flag_type(_SIZES),
        default=_DEFAULT_SIZES,
        metavar="SIZE,...",
        help="entries (5000), bytes (64MiB), or shares of all the trace's keys or bytes "
        "(default: %(default)s)",
    )
    add(
        "--policies",
        "--policy",
        type=flag_type(_POLICIES),
        default=",".join(POLICIES),
        metavar="NAME,...",
        help="default: %(default)s",
    )
    add("--format", choices=FORMATS, help="by default, found from the first lines")
    add("--key", metavar="COLUMN", help="a table's column of keys, by name or number")
    add("--size", metavar="COLUMN", help="a table's column of sizes in bytes")
    add("--csv", metavar="PATH", type=Path, help="write the hit rates here too; - for only this")
    add("--plot", metavar="PATH", type=Path, help="draw them as PNG, SVG or PDF")
    add("-q", "--quiet", action="store_true", help="show no progress")


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    _add_flags(parser)
    flags = parser.parse_args(words)
    if flags.trace == "-" and sys.stdin.isatty():
        parser.error("name a trace, or pipe one in")
    _check_outputs(flags)
    name = "standard input" if flags.trace == "-" else escape_controls(os.fsencode(flags.trace))
    with Progress(is_quiet=flags.quiet) as progress:
        try:
            trace, how = _read(flags, progress)
        except (TraceError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise HotsetError(f"cannot read {name}: {cause}") from None
        results = _simulate(trace, _resolve(flags.sizes, trace), flags.policies, progress)
    for doubt in _doubts(trace, how, results):
        print(f"hotset simulate: {doubt}", file=sys.stderr)
    if flags.csv == Path("-"):
        sys.stdout.write(_as_csv(results))
    else:
        _print(trace, how, results)
        if flags.csv:
            with _writing(flags.csv):
                flags.csv.write_text(_as_csv(results))
    if flags.plot:
        with _writing(flags.plot):
            draw_plot(flags.plot, Path(name).name, results)
    return 0


def _check_outputs(flags: argparse.Namespace) -> None:
    """Before the replay, which may take long."""
    if flags.plot:
        check_plot_path(flags.plot)
    for path in filter(None, (flags.csv, flags.plot)):
        if not path.parent.is_dir():
            raise HotsetError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and Path(flags.trace).exists() and path.samefile(flags.trace):
            raise HotsetError(f"cannot write {path}: it is the trace")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HotsetError(f"cannot write {path}: {error.strerror}") from None


def _read(flags: argparse.Namespace, progress: Progress) -> tuple[Trace, str]:
    with ExitStack() as cleanup:
        path = Path(flags.trace)
        stream = sys.stdin.buffer if flags.trace == "-" else cleanup.enter_context(path.open("rb"))
        return read_trace(progress.reading(stream), flags.format, flags.key, flags.size)


def _resolve(wanted: list[Size | float], trace: Trace) -> list[Size]:
    whole = Size(trace.key_count, in_bytes=False)
    if trace.total_bytes and trace.guessed_sizes <= trace.key_count / 2:
        whole = Size(trace.total_bytes, in_bytes=True)
    sizes = [
        each
        if isinstance(each, Size)
        else Size(max(math.floor(each * whole.amount), 1), whole.in_bytes)
        for each in wanted
    ]
    if trace.sizes is None and any(size.in_bytes for size in sizes):
        raise HotsetError(
            "the trace gives no sizes, so --sizes must be in entries. "
            "If a column holds them, name it with --size."
        )
    return sorted(set(sizes), key=lambda size: (size.in_bytes, size.amount))


def _simulate(trace: Trace, sizes: list[Size], chosen: list[str], progress: Progress) -> Results:
    policies = [*dict.fromkeys(name for name in chosen if name != OPTIMAL), OPTIMAL]
    progress.begin("Replaying", len(trace.steps) * len(sizes) * len(policies))
    simulation = Simulation(trace, progress.advance)
    return {size: {name: simulation.hit_rate(size, name) for name in policies} for size in sizes}


def _doubts(trace: Trace, how: str, results: Results) -> Iterator[str]:
    if trace.key_count == len(trace.steps):
        yield f"no key comes twice. It was read as {how}; if that is wrong, give --key or --format."
    if trace.guessed_sizes and any(size.in_bytes for size in results):
        yield f"{trace.guessed_sizes:,} of the keys have no size, and got the mean of the others'."


def _print(trace: Trace, how: str, results: Results) -> None:
    size_of_all = (
        f" ({format_size(trace.total_bytes)})"
        if trace.total_bytes and not trace.guessed_sizes
        else ""
    )
    print(f"{trace.reads:,} reads of {trace.key_count:,} keys{size_of_all}, from {how}")
    table = Table(box=None, pad_edge=False)
    for title in ["size", *next(iter(results.values()))]:
        table.add_column(title, justify="right", no_wrap=True)
    for size, rates in results.items():
        best = max((rate for name, rate in rates.items() if name != OPTIMAL), default=None)
        table.add_row(
            format_size(size.amount) if size.in_bytes else f"{size.amount:,}",
            *(f"[bold]{rate:.2%}" if rate == best else f"{rate:.2%}" for rate in rates.values()),
        )
    Console(highlight=False).print(table)


def _as_csv(results: Results) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["size", "unit", *next(iter(results.values()))])
    for size, rates in results.items():
        unit = "bytes" if size.in_bytes else "entries"
        writer.writerow([size.amount, unit, *(f"{rate:.6f}" for rate in rates.values())])
    return text.getvalue()
