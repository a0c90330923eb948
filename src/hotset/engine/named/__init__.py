"""Named stores: files on tmpfs, which any process of the same user can map.

- `building`: builds a store's file, empty or as a copy of the last
- `files`: their names, whom they may belong to, and the lock on a draft
- `opening`: attaches to a store, creates it or destroys it
- `store`: `NamedStore`, a store with its file
- `wanted`: the settings that a caller asks for, and which of them an existing store takes
"""
