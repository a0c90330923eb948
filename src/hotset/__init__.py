"""hotset: one cache engine, in a process, in shared memory and over the network."""

from hotset.errors import HotsetError, LockTimeout, StoreError, ValueTooLarge

__version__ = "0.1.0"
__all__ = ["HotsetError", "LockTimeout", "StoreError", "ValueTooLarge"]
