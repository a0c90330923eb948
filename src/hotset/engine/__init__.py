"""The cache engine: eviction policies, the timer wheel, and the sharded store built on them.

- `base`: buffers, clocks, hashing, lists, locks and the timer wheel, which know nothing of caches
- `entries`: how a key and its value lie in memory, and their compression
- `hash_slots`: Redis Cluster's hash slots, and sets of them
- `journal`: the ring of every process's changes, for the log, replicas and notifications
- `local_table`: the table behind `Cache`, in one process's own memory
- `memory`: the pool of pages, each shard's heap, compaction, and the pages' expiry alarms
- `named`: stores that processes share by name, and what opening one does
- `policies`: LRU, FIFO, LFU and Window TinyLFU, behind one interface
- `resizing`: changes a store's size, entry limit and policy, in place or by copying it
- `sampling`: the sampling ring, which feeds the hit-rate curve and the hot keys
- `shards`: transactions, reads, writes, eviction and expiry within a store's shards
- `store`: the store's layout, one process's view of it, and its interface for Python

A `.pxd` file with no `.pyx` beside it holds only inline functions, which are compiled into each
module that uses them. Where there are both, the `.pyx` holds what is too large or rare to inline.
"""
