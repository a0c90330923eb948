"""The moving window strategy: a log of the hits that were allowed in the last window.

The log has a row for each hit: its time, and the total cost of all hits before it. The cost in the
window is the log's total less that of its oldest row in the window, which a bisection finds.

A hit copies the whole record, so the record must stay short however high the limit is. Once it has
a page's worth of single rows, they move to a record of their own, a *page*, which never changes.
One row takes their place, with the time of the last of them and the total before the first. So the
rows stay in order, and only a window that begins within a page has to read it.

A page is stored before the log that refers to it, so a death between the two leaves only an unused
page, which expires. If a page is evicted, all of its hits count until the last of them leaves the
window. That may refuse a hit for longer than need be, but never allows one too many.
"""

from array import array
from bisect import bisect_left

from hotset.caches.isolation import unix_time
from hotset.limits.records import MOVING_WINDOW, PAGE, Records, name_of

_ROWS_PER_PAGE = 256  # 4 KB, which is also what a log of 65,000 hits needs for its pages' rows
_ROW = 2  # numbers


class _Log:
    """A limit's log as it is now, without the rows that have left the window.

    Attributes:
        total: The cost of all hits since the record was made.
        pages: How many of the first rows each stand for a page.
        rows: The time and the earlier total of each row in turn, oldest first.
    """

    def __init__(self, records: Records, key: str, record: bytes | None, seconds: float) -> None:
        self._records, self._key, self._seconds = records, key, seconds
        self.now = unix_time()
        numbers = array("d", record or (0, 0))
        self.total, pages, rows = numbers[0], int(numbers[1]), numbers[2:]
        gone = self._rows_before_window(rows)
        self.pages, self.rows = max(pages - gone, 0), rows[gone * _ROW :]

    def __bytes__(self) -> bytes:
        return (array("d", (self.total, self.pages)) + self.rows).tobytes()

    def window(self) -> tuple[float, int]:
        """The time of the oldest hit in the window, or else now; and the cost of all in it."""
        rows = self.rows
        if self.pages and (page := self._records.read(self._page_name(rows[0], rows[1]))):
            rows = array("d", page)
            del rows[: self._rows_before_window(rows) * _ROW]
        return (rows[0], int(self.total - rows[1])) if rows else (self.now, 0)

    def append(self, cost: int) -> None:
        if len(self.rows) == (self.pages + _ROWS_PER_PAGE) * _ROW:
            self._store_page()
        latest = self.rows[-_ROW] if self.rows else 0  # later than now if the clock was set back
        self.rows.extend((max(self.now, latest), self.total))
        self.total += cost

    def _store_page(self) -> None:
        """Workers that race to do this for the same rows store the same page."""
        page = self.rows[self.pages * _ROW :]
        row = array("d", (page[-_ROW], page[1]))
        name = self._page_name(*row)
        self._records.swap(name, self._records.read(name), page.tobytes(), self._seconds)
        self.rows[self.pages * _ROW :] = row
        self.pages += 1

    def _page_name(self, last_time: float, total_before: float) -> bytes:
        return name_of(PAGE, f"{self._key}/{last_time}/{total_before}")

    def _rows_before_window(self, rows: "array[float]") -> int:
        return bisect_left(memoryview(rows)[::_ROW], self.now - self._seconds)


def acquire(records: Records, key: str, limit: int, seconds: float, cost: int) -> bool:
    """Log a hit if the limit has room for it, and return whether it had."""
    name = name_of(MOVING_WINDOW, key)
    while True:
        log = _Log(records, key, old := records.read(name), seconds)
        if log.window()[1] + cost > limit:
            return False
        if cost <= 0:
            return True
        log.append(cost)
        if records.swap(name, old, bytes(log), seconds):
            return True


def window(records: Records, key: str, seconds: float) -> tuple[float, int]:
    """The time of the oldest hit in the last `seconds`, or else now; and the cost of all."""
    return _Log(records, key, records.read(name_of(MOVING_WINDOW, key)), seconds).window()
