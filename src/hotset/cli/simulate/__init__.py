"""`hotset simulate`: replays a trace at several sizes and policies, beside the optimum.

- `sizes`: parses --sizes, and turns shares of the trace into sizes.
- `progress`: shows how far the reading and the replay have got.
- `report`: the hit rates as a table or as CSV, and warnings about the trace.
- `plot`: the hit rates as a chart.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hotset.cli.common.flags import flag_type
from hotset.cli.simulate.plot import check_plot_path, draw_plot
from hotset.cli.simulate.progress import Progress
from hotset.cli.simulate.report import Results, as_csv, print_table, warnings_about
from hotset.cli.simulate.sizes import parse_cache_size, resolve_sizes
from hotset.engine.policies import POLICIES
from hotset.errors import HotsetError
from hotset.insight.simulation import OPTIMAL, Simulation, Size
from hotset.insight.trace import Trace, TraceError
from hotset.insight.traces import FORMATS, read_trace
from hotset.server.settings.formats import Format, one_of
from hotset.text import escape_controls

_DEFAULT_SIZES = "1%,2%,5%,10%,20%,50%"


def _words(text: str) -> list[str]:
    if not (words := [word.strip() for word in text.split(",") if word.strip()]):
        raise ValueError("it is empty")
    return words


_SIZES = Format("", lambda text: [parse_cache_size(word) for word in _words(text)])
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
            trace, read_as = _read(flags, progress)
        except (TraceError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise HotsetError(f"cannot read {name}: {cause}") from None
        results = _simulate(trace, resolve_sizes(flags.sizes, trace), flags.policies, progress)
    for warning in warnings_about(trace, read_as, results):
        print(f"hotset simulate: {warning}", file=sys.stderr)
    if flags.csv == Path("-"):
        sys.stdout.write(as_csv(results))
    else:
        print_table(trace, read_as, results)
        if flags.csv:
            with _writing(flags.csv):
                flags.csv.write_text(as_csv(results))
    if flags.plot:
        with _writing(flags.plot):
            draw_plot(flags.plot, Path(name).name, results)
    return 0


def _check_outputs(flags: argparse.Namespace) -> None:
    """Refuse bad output paths before the replay, which may take long."""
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


def _simulate(trace: Trace, sizes: list[Size], chosen: list[str], progress: Progress) -> Results:
    policies = [*dict.fromkeys(name for name in chosen if name != OPTIMAL), OPTIMAL]
    progress.begin("Replaying", len(trace.steps) * len(sizes) * len(policies))
    simulation = Simulation(trace, progress.advance)
    return {size: {name: simulation.hit_rate(size, name) for name in policies} for size in sizes}
