"""Changes a store's size, entry limit and policy: in place while it is in use, or by a copy.

- `copy`: copies all entries into a store of another layout, ceiling or number of shards
- `live`: asks for new settings, and fits the store to them in short steps
- `pool_end`: moves the end of the pool
- `resizer`: `Resizer`, the native part of each step
"""
