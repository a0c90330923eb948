"""Draws a simulation's hit rates. Only this needs matplotlib."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from hotset.errors import HotsetError
from hotset.insight.simulation import OPTIMAL, Size
from hotset.units import format_size

_SUFFIXES = (".png", ".svg", ".pdf")
_MARKERS = "osD^v"  # so that the lines differ without their colours


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise HotsetError(f"--plot must end in one of {', '.join(_SUFFIXES)}")
    if not find_spec("matplotlib"):
        raise HotsetError("--plot needs matplotlib: pip install matplotlib")


def draw_plot(path: Path, title: str, results: Mapping[Size, Mapping[str, float]]) -> None:
    """Sizes in entries and in bytes each get a chart."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    units = sorted({size.in_bytes for size in results})
    figure = Figure(figsize=(7.5 * len(units), 4.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for number, in_bytes in enumerate(units, 1):
        sizes = [size for size in results if size.in_bytes == in_bytes]
        amounts = [size.amount for size in sizes]
        axes = figure.add_subplot(1, len(units), number, xscale="log", ylabel="hit rate")
        for name, marker in zip(results[sizes[0]], _MARKERS, strict=False):
            style = {"color": "0.4", "linestyle": "--"} if name == OPTIMAL else {}
            rates = [results[size][name] for size in sizes]
            axes.plot(amounts, rates, label=name, marker=marker, markersize=4)[0].set(**style)
        axes.set_xticks(amounts, [format_size(n) if in_bytes else f"{n:,}" for n in amounts])
        axes.set_xlabel("cache size" if in_bytes else "cache size in entries")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=144)
