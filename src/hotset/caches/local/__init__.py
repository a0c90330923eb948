"""Cache: Python objects, by reference, in this process."""

from hotset.caches.local.cache import Cache, _blank

__all__ = ["Cache", "_blank"]  # released pickles look for both here
