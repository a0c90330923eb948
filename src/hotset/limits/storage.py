"""The classes that `limits` finds by the schemes `hotset` and `async+hotset`."""

from typing import Any

import limits.aio.storage as aio
from limits.storage import MovingWindowSupport, SlidingWindowCounterSupport, Storage

from hotset.errors import HotsetError
from hotset.limits import fixed_window, moving_window, sliding_window
from hotset.limits.records import FIXED_WINDOW, MOVING_WINDOW, SLIDING_WINDOW, Records, name_of


class HotsetStorage(Storage, MovingWindowSupport, SlidingWindowCounterSupport):
    """Rate limits in a named store, for all of a user's processes on this Linux machine.

    In every method, `key` names a limit and a client, `expiry` is the window's length in seconds,
    `limit` is the cost that a window allows, and `amount` is a hit's cost.

    Args:
        uri: `hotset://NAME`. Options may follow, as in `hotset://NAME?max_bytes=128MiB`.
        wrap_exceptions: Whether to raise the store's errors as `limits.errors.StorageError`.
        **options: `max_bytes` and `policy`, as for SharedCache. A new store gets 32 MiB and "lfu".

    Raises:
        limits.errors.ConfigurationError: The name or an option is not valid.
        StoreError: The store cannot be created or opened.
    """

    STORAGE_SCHEME = ["hotset"]  # noqa: RUF012

    def __init__(self, uri: str, wrap_exceptions: bool = False, **options: Any) -> None:
        super().__init__(uri, wrap_exceptions=wrap_exceptions)
        self._records = Records(uri, options)

    @property
    def base_exceptions(self) -> type[Exception]:
        """The errors that `wrap_exceptions` applies to."""
        return HotsetError

    def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        """Add `amount` to the fixed window of `key`, which lasts `expiry`, and return its count."""
        return fixed_window.add(self._records, key, expiry, amount)

    def get(self, key: str) -> int:
        """Return the count in the fixed window of `key`."""
        return fixed_window.window(self._records, key)[1]

    def get_expiry(self, key: str) -> float:
        """Return the Unix time at which the fixed window of `key` ends."""
        return fixed_window.window(self._records, key)[0]

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        """Take `amount` if `key` has room under `limit` in the last `expiry`. Return if it had."""
        return moving_window.acquire(self._records, key, limit, expiry, amount)

    def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        """Return the time of the first hit of `key` in the last `expiry`, and the cost of all."""
        return moving_window.window(self._records, key, expiry)

    def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        """Take `amount` if the weighted count of `key` leaves room. Return whether it did."""
        return sliding_window.acquire(self._records, key, limit, expiry, amount)

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        """Return the count and the TTL of the previous window of `key`, then of the current one."""
        return sliding_window.windows(self._records, key, expiry)

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        """Forget the hits of `key` in its sliding window."""
        self._records.delete(name_of(SLIDING_WINDOW, key))

    def clear(self, key: str) -> None:
        """Forget the hits of `key`, under every strategy."""
        for kind in FIXED_WINDOW, MOVING_WINDOW, SLIDING_WINDOW:
            self._records.delete(name_of(kind, key))

    def reset(self) -> int:
        """Forget every limit in the store, and return how many there were. A cache in it stays."""
        return self._records.delete_all()

    def check(self) -> bool:
        """Return whether the store can be read."""
        try:
            fixed_window.window(self._records, "")
        except HotsetError:
            return False
        return True


class AsyncHotsetStorage(aio.Storage, aio.MovingWindowSupport, aio.SlidingWindowCounterSupport):
    """HotsetStorage for `limits.aio`, with the same arguments and on the same limits.

    A call takes microseconds, so it runs on the event loop and uses no thread.
    """

    STORAGE_SCHEME = ["async+hotset"]  # noqa: RUF012

    def __init__(self, uri: str, wrap_exceptions: bool = False, **options: Any) -> None:
        super().__init__(uri, wrap_exceptions=wrap_exceptions)
        self._storage = HotsetStorage(uri, **options)

    @property
    def base_exceptions(self) -> type[Exception]:
        return self._storage.base_exceptions

    async def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        return self._storage.incr(key, expiry, amount)

    async def get(self, key: str) -> int:
        return self._storage.get(key)

    async def get_expiry(self, key: str) -> float:
        return self._storage.get_expiry(key)

    async def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        return self._storage.acquire_entry(key, limit, expiry, amount)

    async def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        return self._storage.get_moving_window(key, limit, expiry)

    async def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self._storage.acquire_sliding_window_entry(key, limit, expiry, amount)

    async def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        return self._storage.get_sliding_window(key, expiry)

    async def clear_sliding_window(self, key: str, expiry: int) -> None:
        self._storage.clear_sliding_window(key, expiry)

    async def clear(self, key: str) -> None:
        self._storage.clear(key)

    async def reset(self) -> int:
        return self._storage.reset()

    async def check(self) -> bool:
        return self._storage.check()
