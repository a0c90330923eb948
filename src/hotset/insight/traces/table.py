"""CSV and its kin: a row for each request, with a column of keys and perhaps one of sizes."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from hotset.insight.trace import Operation, Step, TraceError
from hotset.insight.traces.columns import Columns, plain, shown
from hotset.units import parse_size

_OPERATION_WORDS = {
    Operation.READ: "get gets mget read r head",
    Operation.WRITE: "set setex add replace cas append prepend incr decr write w put post patch "
    "update insert",
    Operation.DELETE: "del delete d remove unlink",
}
_OPERATIONS = {word: each for each, words in _OPERATION_WORDS.items() for word in words.split()}
_MOST_UNKNOWN = 5  # operations to name
_LARGEST_SIZE = 2**40
# Sizes are whole bytes, so three digits after a mark are thousands, and zeros are decimals.
_NUMBER = re.compile(r"(\d{1,15}|[1-9]\d{0,2}(?:[,.'\u2019\s]\d{3})+)(?:[.,]0{1,2})?")
_EXPONENTIAL = re.compile(r"\d(?:[.,]\d{1,15})?[eE]\+?\d{1,2}")
_TOTAL_NAMES = ("total", "grandtotal", "sum")


def steps(lines: Iterable[str], columns: Columns) -> Iterator[Step]:
    """Passes over empty rows, a row of totals, and the header where two files were joined."""
    rows = csv.reader(
        islice(lines, columns.first_line, None), delimiter=columns.delimiter, skipinitialspace=True
    )
    heading = columns.header[columns.key] if columns.header else None
    total = 0
    try:
        for row in rows:
            key = row[columns.key].strip() if columns.key < len(row) else ""
            if "\n" in key and columns.delimiter in key:
                raise ValueError("a quote before it was never closed")
            if not key:
                first = next(filter(None, map(str.strip, row)), None)
                if first and plain(first) not in _TOTAL_NAMES:
                    raise ValueError("it has no key")
            elif key != heading or [cell.strip() for cell in row] != columns.header:
                size = _size(row, columns.size)
                if size != total or plain(key) not in _TOTAL_NAMES:
                    total += size or 0
                    yield _operation(row, columns), key, size
    except (ValueError, csv.Error) as error:
        raise TraceError(f"line {columns.first_line + rows.line_num}: {error}") from None


def _operation(row: Sequence[str], columns: Columns) -> Operation:
    if columns.operation is None or columns.operation >= len(row):
        return Operation.READ
    word = row[columns.operation].strip().lower()
    if word and word not in _OPERATIONS and len(columns.unknown_operations) < _MOST_UNKNOWN:
        columns.unknown_operations.add(word)
    return _OPERATIONS.get(word, Operation.READ)


def _size(row: Sequence[str], column: int | None) -> int | None:
    if column is None or column >= len(row) or not (text := row[column].strip()):
        return None
    if number := _NUMBER.fullmatch(text):
        size = int(re.sub(r"\D", "", number[1]))
    elif _EXPONENTIAL.fullmatch(text):
        size = round(float(text.replace(",", ".")))
    elif text[-1].isalpha():
        size = parse_size(text)
    else:
        raise ValueError(f"the size {shown(text)} is not a whole number of bytes")
    if size > _LARGEST_SIZE:
        raise ValueError(f"the size {shown(text)} is over 1 TiB")
    return size
