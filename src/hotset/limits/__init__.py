"""Storages for the `limits` package, and so for slowapi and Flask-Limiter.

Importing this registers `hotset://NAME` and `async+hotset://NAME`. All of a user's processes on
one machine then share their rate limits, in the store of that name.

- `storage`: the two classes that `limits` calls
- `records`: opens the store, names each limit's record in it, and warns of evictions
- `fixed_window`: a count that starts again when its window ends
- `sliding_window`: the counts of the current window and the one before it
- `moving_window`: a log of the hits in the last window

Each strategy keeps a limit in one record. A hit reads the record, decides, and stores the new one
only if the old one is still there, or else starts again. So no two hits can take the same last
place, and no worker holds a lock while Python code runs. The time is read after the record, so it
is never earlier than a time that another worker has put in it, unless the clock was set back.

Times are the system clock's, as in the other storages of `limits`. A record's TTL follows the
monotonic clock, so setting the system clock back prolongs a limit by at most the record's TTL.
"""

from hotset.limits.storage import AsyncHotsetStorage, HotsetStorage

__all__ = ["AsyncHotsetStorage", "HotsetStorage"]
