"""The errors that hotset raises to its users."""


class HotsetError(Exception):
    """The base of all of hotset's own errors."""


class ValueTooLarge(HotsetError, ValueError):
    """The value would not fit even if the cache were empty."""


class LockTimeout(HotsetError, TimeoutError):
    """Another process has held part of the store for too long, and may be stopped."""


class StoreError(HotsetError):
    """A store cannot be created, opened or used."""
