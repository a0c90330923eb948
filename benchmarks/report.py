"""Writes results into docs/performance.md, each suite between its own pair of markers."""

import os
import platform
import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.results import Row

DOCS = Path(__file__).parents[1] / "docs"

HEADING = "| Measure | hotset | Peer | Ratio |\n|---|---|---|---|"


def table_row(row: Row) -> str:
    """A figure that is no ratio is hotset's own, so it goes in that column."""
    spread = f" ({row.spread[0]:.2f} to {row.spread[1]:.2f})" if row.spread else ""
    figure = f"**{row.figure:.2f}**{spread}"
    if row.is_ratio:
        cells = [row.measure, row.ours, row.peer, figure]
    else:
        cells = [row.measure, f"{figure}, {row.ours}" if row.ours else figure, row.peer, ""]
    return f"| {' | '.join(cells)} |"


def terminal_row(row: Row) -> str:
    """The row of the table, followed by its target and its aim, and whether each is met."""
    sign = "≤" if row.at_most else "≥"
    goals = [
        f"{name} {sign} {goal:.3g}, {'met' if row.reaches(goal) else 'missed'}"
        for name, goal in [("target", row.target), ("aim", row.aim)]
        if goal is not None
    ]
    return f"{table_row(row)} {'; '.join(goals)}".rstrip()


def machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    return (
        f"{os.cpu_count()} cores of {models[0] if models else platform.machine()}, "
        f"Linux {kernel}, CPython {platform.python_version()}"
    )


def write_table(suite: str, rows: list[Row], peers: str) -> None:
    page = DOCS / "performance.md"
    before, start, rest = page.read_text().partition(f"<!-- {suite} results -->\n")
    _, end, after = rest.partition(f"<!-- end of {suite} results -->")
    if not end:
        raise ValueError(f"{page} has no markers for the {suite} results")
    table = "\n".join([HEADING, *map(table_row, rows)])
    page.write_text(
        f"{before}{start}Measured on {machine()}, beside {peers}.\n\n{table}\n{end}{after}"
    )


def write_chart(suite: str, rows: list[Row], title: str) -> None:
    charted = [row for row in reversed(rows) if row.chart_label]
    with rc_context({"svg.hashsalt": suite, "svg.fonttype": "none", "font.size": 11}):
        figure = Figure(figsize=(7.5, 1.1 + 0.36 * len(charted)), layout="constrained")
        axes = figure.subplots()
        bars = axes.barh(
            [row.chart_label for row in charted], [row.figure for row in charted], color="#d9622b"
        )
        axes.bar_label(bars, fmt="%.2f", padding=4)
        axes.axvline(1, color="#333333", linewidth=1, linestyle="--")
        axes.set_title(title, loc="left", fontsize=12)
        axes.margins(x=0.1)
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / f"{suite}.svg", metadata={"Date": None})
