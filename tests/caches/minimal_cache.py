"""A cache that is written against `hotset.caches.contract` alone, to show that it is enough.

A dict stands for what processes would share, so every claim is granted.
"""

import math
import os
import threading
import time

from hotset import CacheClosed, NotAnInteger, Stats
from hotset.caches.arguments import UNSET, as_given, default_seconds, seconds_in
from hotset.caches.base import CrossProcessCache


class MinimalCache(CrossProcessCache):
    max_entries = max_bytes = None
    closed = False

    def __init__(self, *, ttl=None, clock=time.monotonic):
        self.default_ttl = None if ttl is None else default_seconds(ttl)
        self._identity = os.urandom(16)
        self._clock, self._lock = clock, threading.RLock()
        self._table, self._loads = {}, {}  # the table has each key's value and deadline
        self._records = {}  # each with its deadline
        self._hits = self._misses = self._expired = 0

    def get(self, key, default=None):
        with self._lock:
            found = self._peek(key)
            self._hits += found is not None
            self._misses += found is None
        return found[0] if found else default

    def set(self, key, value, ttl=UNSET):
        self._write(key, value, self._deadline(ttl))

    def add(self, key, value, ttl=UNSET):
        with self._lock:
            if key in self:
                return False
            self.set(key, value, ttl)
            return key in self

    def delete(self, key):
        absent = object()
        return self._take(key, absent) is not absent

    def touch(self, key, ttl):
        if self._deadline(ttl) <= self._clock():
            return self.delete(key)
        with self._lock:
            if found := self._peek(key):
                self._table[self._flight_key(key)] = found[0], self._deadline(ttl)
            return found is not None

    def incr(self, key, delta=1, ttl=UNSET):
        with self._lock:
            self.add(key, 0, ttl)
            total = self._increment(key, delta, False)
        return delta if total is None else total

    def _increment(self, key, delta, may_create):
        with self._lock:
            if key not in self and not (may_create and self.add(key, 0)):
                return None
            value, deadline = self._table[self._flight_key(key)]
            if type(value) is not int:
                raise NotAnInteger(f"the value of {key!r} is not an integer")
            self._write(key, value + delta, deadline)
            return value + delta

    def _peek(self, key):
        name = self._flight_key(key)
        with self._lock:
            if name not in self._table:
                return None
            value, deadline = self._table[name]
            if (left := deadline - self._clock()) > 0:
                return value, None if left == math.inf else left
            del self._table[name]
            self._expired += 1
            return None

    def _take(self, key, default):
        with self._lock:
            found = self._peek(key)
            self._write(key, None, -math.inf)
        return found[0] if found else default

    def __iter__(self):
        return (as_given(name) for name in list(self._table) if name in self)

    def __len__(self):
        return sum(1 for _ in self)

    def _delete_where(self, matches):
        with self._lock:
            keys = map(as_given, [*self._loads, *self._table])
            return self.delete_many(filter(matches, keys))

    def stats(self):
        return Stats(
            hits=self._hits,
            misses=self._misses,
            current_size=len(self),
            size_bytes=0,
            evictions=0,
            expired_removals=self._expired,
        )

    def close(self):
        self.closed = True

    def _read_record(self, name):
        record, deadline = self._records.get(name, (None, -math.inf))
        left = deadline - self._clock()
        return (record, None if left == math.inf else left) if left > 0 else None

    def _swap_record(self, name, old, new, seconds):
        with self._lock:
            if is_swapped := (self._read_record(name) or [None])[0] == old:
                self._records[name] = new, self._deadline(seconds)
            return is_swapped

    @property
    def _flights(self):
        return self._loads

    def _flight_key(self, key):
        if self.closed:
            raise CacheClosed("the cache is closed")
        return key.encode() if isinstance(key, str) else key

    def _claim(self, key, flight, *, force):
        return True

    def _is_current(self, key, flight):
        return not flight.is_outdated

    def _store_loaded(self, key, value, ttl, flight):
        with self._lock:
            if not flight.is_outdated:
                self._table[key] = value, self._deadline(ttl)

    def _unclaim(self, key, flight):
        pass

    def _deadline(self, ttl):
        return self._clock() + seconds_in(self.default_ttl if ttl is UNSET else ttl)

    def _write(self, key, value, deadline):
        name = self._flight_key(key)
        with self._lock:
            if flight := self._loads.get(name):
                flight.is_outdated = True
            if deadline > self._clock():
                self._table[name] = value, deadline
            else:
                self._table.pop(name, None)
