"""A store's allocator. The pool gives pages to shards, and a shard's heap cuts them into blocks.

- `alarms`: one timer for each page, which stands for the deadlines of the entries on it
- `compaction`: moves blocks together, so that whole pages go back to the pool
- `heap`: a shard's size classes and free lists
- `pool`: the lock-free pool of pages that all shards share
"""
