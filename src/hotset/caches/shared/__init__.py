"""SharedCache: a named store, for all of a user's processes on this machine.

- `cache`: the class, with its settings, batches, snapshots and part in single flight
- `attachment`: keeps a handle on whichever store has its name, and closes it
- `core`: its native operations on single keys
- `records`: hotset's own small values, which are kept apart from the entries
- `mirrored`: records that are stored in two shards, so that a killed process loses none
- `claims`: which process is loading which key, by locks on the store's file
- `overflow`: the claims that a process takes while it already holds many
"""

from hotset.caches.shared.cache import SharedCache

__all__ = ["SharedCache"]  # released pickles look for it here
