"""Reads traces as programs and people save them. `read_trace` picks the format.

- `columns`: finds a table's delimiter, its header and what each column holds
- `lines`: decompresses and decodes a stream into lines
- `monitor`: the output of `MONITOR`
- `table`: the rows of CSV and similar tables
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

from hotset.insight.trace import Operation, Step, Trace, TraceError
from hotset.insight.traces import monitor, table
from hotset.insight.traces.columns import find_columns
from hotset.insight.traces.lines import read_lines

FORMATS = ("lines", "csv", "monitor")

_FIRST_LINES = 100  # in which to find what the format is
_REFUSALS = ("NOAUTH ", "(error) NOAUTH ")  # all that a capture without the password holds


def read_trace(
    stream: BinaryIO, format: str | None = None, key: str | None = None, size: str | None = None
) -> tuple[Trace, str]:
    """The trace, and how it was read. `key` and `size` name or number a table's columns."""
    lines = read_lines(stream)
    start = list(islice(lines, _FIRST_LINES))
    lines = chain(start, lines)
    if len(start) <= 2 and any(line.startswith(_REFUSALS) for line in start):
        raise TraceError("it holds only a server's refusal. Give redis-cli the password with -a.")
    if format not in (None, "csv") and (key or size):
        raise TraceError(f"only a table has columns, and the format is {format}")
    if format == "monitor" or (not (format or key or size) and monitor.is_monitor(start)):
        return Trace.of(monitor.steps(lines)), "MONITOR output"
    if format != "lines" and (columns := find_columns(start, key, size, format == "csv")):
        return Trace.of(table.steps(lines, columns)), str(columns)
    return Trace.of(_one_key_a_line(lines)), "one key a line"


def _one_key_a_line(lines: Iterable[str]) -> Iterator[Step]:
    return ((Operation.READ, key, None) for line in lines if (key := line.strip()))
