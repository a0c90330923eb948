"""Shows a simulation's hit rates, and warns of a trace that may have been misread."""

import csv
import io
from collections.abc import Iterator

from rich.console import Console
from rich.table import Table

from hotset.insight.simulation import OPTIMAL, Size
from hotset.insight.trace import Trace
from hotset.units import format_size

Results = dict[Size, dict[str, float]]  # hit rates, by size and then by policy


def warnings_about(trace: Trace, read_as: str, results: Results) -> Iterator[str]:
    if trace.key_count == len(trace.steps):
        yield (
            f"no key comes twice. It was read as {read_as}; "
            "if that is wrong, give --key or --format."
        )
    if trace.guessed_sizes and any(size.in_bytes for size in results):
        yield f"{trace.guessed_sizes:,} of the keys have no size, and got the mean of the others'."


def print_table(trace: Trace, read_as: str, results: Results) -> None:
    size_of_all = (
        f" ({format_size(trace.total_bytes)})"
        if trace.total_bytes and not trace.guessed_sizes
        else ""
    )
    print(f"{trace.reads:,} reads of {trace.key_count:,} keys{size_of_all}, from {read_as}")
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


def as_csv(results: Results) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["size", "unit", *next(iter(results.values()))])
    for size, rates in results.items():
        unit = "bytes" if size.in_bytes else "entries"
        writer.writerow([size.amount, unit, *(f"{rate:.6f}" for rate in rates.values())])
    return text.getvalue()
