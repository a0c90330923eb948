"""Finds a table's delimiter, its header and what each column holds, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from hotset.insight.trace import TraceError
from hotset.text import escape_controls

_DELIMITERS = "\t;,|"
_NO_DELIMITER = " (tabs, commas, semicolons or bars part columns, and spaces do not)"
_KEY_NAMES = ("key", "cachekey", "objid", "objectid", "url", "id")  # the likeliest first
_SIZE_NAMES = ("size", "sizebytes", "bytes", "valuesize", "objsize", "objectsize")
_OPERATION_NAMES = ("op", "operation", "command", "method")


@dataclass(frozen=True)
class Columns:
    delimiter: str
    first_line: int  # how many come before the rows
    header: Sequence[str]  # empty if there is none
    key: int
    size: int | None
    operation: int | None = None
    unknown_operations: set[str] = field(default_factory=set)  # grows as the rows are read

    def __str__(self) -> str:
        sizes = "" if self.size is None else f" and sizes in {self._name(self.size)}"
        if self.operation is not None:
            sizes = f", operations in {self._name(self.operation)}{sizes}"
        unknown = ", ".join(map(shown, sorted(self.unknown_operations)))
        guess = unknown and f", taking {unknown} for reads"
        return f"a table with keys in {self._name(self.key)}{sizes}{guess}"

    def _name(self, column: int) -> str:
        return shown(self.header[column]) if self.header else f"column {column + 1}"


def find_columns(
    first_lines: Sequence[str], key: str | None, size: str | None, must_be_table: bool
) -> Columns | None:
    """None if the lines are no table. What stands above the header, such as a title, is skipped."""
    delimiter = _delimiter(first_lines)
    rows = [_cells(line, delimiter or ",") for line in first_lines]
    widths = Counter(len(row) for row in rows if any(row))
    width = max(widths, key=widths.__getitem__, default=0)
    if key and key.isdecimal():
        if not 0 < int(key) <= width:
            raise TraceError(f"there is no column {key}{'' if delimiter else _NO_DELIMITER}")
        return _numbered_columns(delimiter or ",", rows, int(key) - 1, size)
    # In a lone column, a key that happens to be "id" or "url" is no header.
    names = [key] if key else _KEY_NAMES if delimiter else _KEY_NAMES[:1]
    headers = [
        (number, row, column)
        for number, row in enumerate(rows)
        if delimiter or key or sum(map(any, rows[:number])) <= 2  # or else more than a title
        if len(row) >= min(width, 2) and (column := _column_named(row, names)) is not None
    ]
    if headers:
        # A block above the table may have a cell such as "ID" too, but is seldom as wide.
        usual = _usually_filled(rows)
        number, row, column = max(headers, key=lambda header: _filled(header[1]) >= usual)
        return _columns(delimiter or ",", number + 1, row, column, size)
    if not (delimiter or key or size or must_be_table):
        return None
    first = next((row for row in rows if any(row) and len(row) >= width), [])
    problem = f"no column is named {shown(key)}" if key else "no column is plainly the keys"
    problem += "" if delimiter else _NO_DELIMITER
    raise TraceError(
        f"{problem}; the first row is {', '.join(map(shown, first[:12]))}. Give --key a "
        "column's name or number. If each line is one key, use --format lines."
    )


def _columns(
    delimiter: str, first_line: int, header: Sequence[str], key: int, size: str | None
) -> Columns:
    operation = _column_named(header, _OPERATION_NAMES)
    return Columns(delimiter, first_line, header, key, _size_column(header, size), operation)


def _numbered_columns(
    delimiter: str, rows: Sequence[Sequence[str]], key: int, size: str | None
) -> Columns:
    """There may be a header all the same, and a title with or without one."""
    usual = _usually_filled(rows)
    number = next(number for number, row in enumerate(rows) if _filled(row) >= usual)
    if _is_header(rows[number], rows[number + 1 :]):
        return _columns(delimiter, number + 1, rows[number], key, size)
    has_title = all(_filled(row) <= 1 and not any(row[key:]) for row in rows[:number])
    return _columns(delimiter, number if has_title else 0, (), key, size)


def _is_header(row: Sequence[str], later: Sequence[Sequence[str]]) -> bool:
    """It has a well-known name, or a word above a column of numbers."""
    if {*map(plain, row)} & {_KEY_NAMES[0], *_SIZE_NAMES, *_OPERATION_NAMES}:
        return True
    full = [each for each in later if _filled(each) >= _filled(row)]
    return any(
        top[:1].isalpha() and below and all(cell.isdecimal() for cell in below)
        for top, *below in zip(row, *full, strict=False)
    )


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _usually_filled(rows: Sequence[Sequence[str]]) -> int:
    counts = Counter(_filled(row) for row in rows if any(row))
    return max(counts, key=lambda filled: (counts[filled], filled))


def _delimiter(first_lines: Sequence[str]) -> str | None:
    """The one that gives nearly all lines the same number of cells, if any does."""
    lines = [line for line in first_lines if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\r?\n', lines[0], re.IGNORECASE)):
        return declared[1]
    agreeing = {}
    for delimiter in _DELIMITERS:
        widths = Counter(len(_cells(line, delimiter)) for line in lines)
        has_header = any(
            len(row) > 1 and _column_named(row, _KEY_NAMES[:1]) is not None
            for row in (_cells(line, delimiter) for line in lines[:10])
        )
        count = max((count for width, count in widths.items() if width > 1), default=0)
        if has_header or count > max(len(lines) * 0.9 - 3, len(lines) / 2):
            agreeing[delimiter] = has_header, count
    return max(agreeing, key=agreeing.__getitem__, default=None)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        rows = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(rows, [])]
    except csv.Error:
        return [line]


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()) or name


def _column_named(row: Sequence[str], names: Sequence[str]) -> int | None:
    cells = [plain(cell) for cell in row]
    for name in map(plain, names):
        if cells.count(name) > 1:
            raise TraceError(f"two columns are named {shown(name)}; rename one")
        if name in cells:
            return cells.index(name)
    return None


def _size_column(header: Sequence[str], size: str | None) -> int | None:
    if size and size.isdecimal() and 0 < int(size) <= (len(header) or int(size)):
        return int(size) - 1
    column = _column_named(header, [size] if size else _SIZE_NAMES)
    if size and column is None:
        raise TraceError(f"no column is named {shown(size)}; for the cache's size, use --sizes")
    return column


def shown(text: str) -> str:
    return f'"{escape_controls(text[:60].encode(errors="surrogateescape"))}"'
