"""Building blocks that know nothing of caches. All are inline.

- `allocator`: hints to malloc and the kernel, which spare large values their page faults
- `borrowed`: reads the memory of a Python buffer
- `buffer`: `Bytes`, a view of bytes, and `Buffer`, a growable queue of them that needs no GIL
- `clock`: a store's time, deadlines, and conversion to Unix time
- `digest`: XXH64, a digest of a value that is the same on every machine
- `digits`: 64-bit integers to and from decimal text
- `hashing`: the keyed hash of keys, and which of its bits pick what
- `lists`: intrusive, circular lists of 32-bit handles
- `lock`: a robust mutex that processes share, and futex sleeps
- `machine`: bit scans, prefetches, atomics and fences
- `wheel`: the hierarchical timer wheel
"""
