"""The errors that hotset raises to its users."""


class HotsetError(Exception):
    """The base of all of hotset's own errors."""


class ValueTooLarge(HotsetError, ValueError):
    """The value would not fit even if the cache were empty."""


class LockTimeout(HotsetError, TimeoutError):
    """Another process has held part of the store for too long, and may be stopped."""


class StoreError(HotsetError):
    """A store cannot be created, opened or used."""


class CacheClosed(StoreError):
    """The cache was closed, or its store was destroyed."""


class CacheUnavailable(HotsetError, ConnectionError):
    """A RemoteCache's server cannot be reached in time, or refuses to serve."""


class NotAnInteger(HotsetError, TypeError, ValueError):
    """`incr` found a value that is not an integer."""


class CounterOverflow(HotsetError, OverflowError):
    """`incr` would take a stored integer past 64 bits."""


class RecursiveLoad(HotsetError, RuntimeError):
    """A load would have to wait for itself."""


class UnstableKey(HotsetError, TypeError):
    """No cache key can be made from an argument of a memoized function."""


class DataError(HotsetError):
    """Saved data is damaged, is from a newer hotset, or cannot be read or written."""
