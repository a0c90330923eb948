"""The Python library: the caches, loading, and memoizing.

- `contract`: what a cache must implement, and its part in single flight
- `base`: what every cache then gets for free
- `local/`: `Cache`, in this process
- `shared/`: `SharedCache`, in shared memory
- `remote/`: `RemoteCache`, on servers
- `loading/`: single flight, which runs one load for each key
- `memoize/`: `@cached`
- `for_adapters`: what adapters may use besides a cache's public methods
- `backends`: from a web framework's location setting to an open cache
- `isolation`: how `hotset.testing` reaches every cache and memoized function
- `arguments`: the types and checks of the arguments that all caches take
- `ticks`: a TTL in a native clock's units
- `encoding`: between Python values and stored bytes
- `sizes`: the default `sizeof`
- `call_keys`: a class that released snapshots name
- `stats`: `Stats` and `CacheInfo`
- `sweeper`: the thread that frees expired entries
- `tracing`: the `hotset` logger

Programs import `cached` as they start, so a module that it needs imports what is slow (`inspect`,
`dataclasses`, `asyncio`) only where it is used. `tests/caches/test_importing.py` has the list.
"""
