"""What happens within a store's shards. Each has its own lock, index, heap, policy and wheel.

- `conditions`: conditional set, for `add`, `SET NX`, `cas` and the results of loads
- `eviction`: makes room for a write, in its own shard or in another
- `gil`: transactions for callers that hold the GIL
- `index`: the hash table from keys to entries, and the walk through it
- `prefetch`: overlaps the cache misses of a batch of keys
- `recovery`: what a shard keeps when its holder dies
- `scan`: meets every live entry once, in steps between which the shard may change
- `seqlock_read`: reads an entry without its shard's lock
- `settings`: keeps each view's copy of a shard's policy and limits up to date
- `shard`: finds, inserts, replaces and removes entries
- `sweep`: flushes databases, and frees expired and flushed entries
- `transaction`: locks sets of shards, and retries for room
- `watches`: tell a load or a `WATCH` whether its key was written meanwhile
- `writes`: set, set many, increment, overwrite, copy, and change of deadline
"""
