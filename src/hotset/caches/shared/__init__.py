"""SharedCache: a named store, for all of a user's processes on this machine."""

from hotset.caches.shared.cache import SharedCache

__all__ = ["SharedCache"]  # released pickles look for it here
