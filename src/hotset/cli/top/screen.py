"""Lays out the readings of `hotset top`. A key is escaped, and is never taken for markup."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from shutil import get_terminal_size

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from hotset.cli.top.readings import Reading
from hotset.text import escape_controls
from hotset.units import counted, format_seconds, format_size

_LEVELS = "▁▂▃▄▅▆▇█"
_FIGURES_WIDTH = 56
_ACCENT = "dark_orange"


@dataclass(frozen=True)
class _Rates:
    """What happened between two readings. Counts are for each second."""

    hit_rate: float | None = None
    reads: float | None = None
    evictions: float | None = None
    expirations: float | None = None
    requests: float | None = None
    median: float | None = None
    p99: float | None = None


def _between(old: Reading, new: Reading) -> _Rates:
    hits, misses, evictions, expirations = changes = [
        (getattr(new, name) - getattr(old, name)) / (new.at - old.at)
        for name in ("hits", "misses", "evictions", "expirations")
    ]
    timing = new.timing.plus(old.timing, -1) if new.timing and old.timing else None
    if min(*changes, *(timing.buckets if timing else ())) < 0:  # a restart, or a reset
        return _Rates()
    return _Rates(
        hit_rate=hits / (hits + misses) if hits + misses else None,
        reads=hits + misses,
        evictions=evictions,
        expirations=expirations,
        requests=timing.calls / (new.at - old.at) if timing else None,
        median=timing.quantile(0.5) if timing and timing.calls else None,
        p99=timing.quantile(0.99) if timing and timing.calls else None,
    )


def screen(title: str, readings: Sequence[Reading], problem: str | None = None) -> RenderableType:
    last = readings[-1]
    facts = f"  {title} · {last.policy}"
    for count, noun in (last.entries, "key"), (last.connections, "connection"):
        facts += "" if count is None else f" · {counted(count, noun)}"
    return Group(
        Text.assemble(("hotset", f"bold {_ACCENT}"), facts),
        Text(problem or "", "bold red"),
        _statistics(readings),
        Text(f"\n{last.summary}", "bold"),
        _hit_rates(
            {"now" if s == 1 else f"{Fraction(s)}x": rate for s, rate in last.curve.items()}
        ),
        _hit_rates(last.policies),
        _hot_keys(last),
    )


def _statistics(readings: Sequence[Reading]) -> Table:
    last, history = readings[-1], [_between(*pair) for pair in pairwise(readings)]
    now = history[-1] if history else _Rates()
    overall = last.hits / (last.hits + last.misses) if last.hits + last.misses else None
    percent, rate, seconds = map(_or_dash, ("{:.1%}".format, "{:,.0f}/s".format, format_seconds))
    table = Table.grid("", Column(justify="right", min_width=11), Column(width=22), padding=(0, 2))

    def add(name: str, figure: str, detail: str, field: str, top: float | None = None) -> None:
        line = _sparkline([getattr(rates, field) for rates in history], top)
        table.add_row(name, Text(figure, "bold"), Text(detail, "dim"), line)

    add("Hit rate", percent(now.hit_rate), f"{percent(overall)} overall", "hit_rate", 1)
    add("Reads", rate(now.reads), "", "reads")
    if last.timing:
        add("Commands", rate(now.requests), "", "requests")
        add("Latency p99", seconds(now.p99), f"median {seconds(now.median)}", "p99")
    add("Evictions", rate(now.evictions), f"expiries {rate(now.expirations)}", "evictions")
    table.add_row(
        "Memory",
        Text(format_size(last.used_bytes), "bold"),
        Text(f"of {format_size(last.max_bytes)}", "dim"),
        _sparkline([reading.used_bytes for reading in readings][1:], last.max_bytes),
    )
    return table


def _or_dash(show: Callable[[float], str]) -> Callable[[float | None], str]:
    return lambda value: "-" if value is None else show(value)


def _sparkline(values: Sequence[float | None], top: float | None) -> Text:
    values = values[-max(get_terminal_size().columns - _FIGURES_WIDTH, 1) :]
    scale = (len(_LEVELS) - 1) / (top or max(filter(None, values), default=1))
    return Text(
        "".join(" " if value is None else _LEVELS[round(value * scale)] for value in values),
        _ACCENT,
    )


def _hit_rates(rates: Mapping[str, float]) -> Text:
    return Text("  ").join(
        Text.assemble((name, "dim"), f" {rate:.0%}") for name, rate in rates.items()
    )


def _hot_keys(reading: Reading) -> Table:
    table = Table(box=None, pad_edge=False, expand=True)
    table.add_column("Share", justify="right", no_wrap=True)
    table.add_column("db", justify="right", no_wrap=True)
    table.add_column("Hot keys", no_wrap=True, ratio=1)
    for key, database, share in reading.hot_keys:
        table.add_row(
            f"{share:.1%}", str(database), Text(escape_controls(key) or "(the empty key)")
        )
    return table
