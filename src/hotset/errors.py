"""The errors that hotset raises to its users."""


class HotsetError(Exception):
    """The base of all of hotset's own errors."""


class ValueTooLarge(HotsetError, ValueError):
    """A value would not fit even if the cache were empty. `set` also removes the old value."""


class LockTimeout(HotsetError, TimeoutError):
    """Another process has held part of a store for five seconds. It may have been stopped."""


class StoreError(HotsetError):
    """A store cannot be created, opened or used."""


class CacheClosed(StoreError):
    """The cache was closed, or its store was destroyed. Make a new one to go on."""


class CacheUnavailable(HotsetError, ConnectionError):
    """A RemoteCache's server cannot be reached in time, or refuses to serve.

    A write that raises this may still have been made, since only its reply may have been lost.
    """


class NotAnInteger(HotsetError, TypeError, ValueError):
    """`incr` found a value that is not an integer."""


class CounterOverflow(HotsetError, OverflowError):
    """`incr` would take a stored integer past 64 bits."""


class RecursiveLoad(HotsetError, RuntimeError):
    """A loader needs its own key, directly or through other loads, and so would wait for ever."""


class UnstableKey(HotsetError, TypeError):
    """No key can be made from a memoized function's argument. The message names the ways out."""


class DataError(HotsetError):
    """Saved data is damaged, is from a newer hotset, or cannot be read or written."""
