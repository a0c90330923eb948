"""`@cached`: memoizing a function in any cache.

- `decorator`: `cached` itself, which checks its arguments and chooses the cache
- `fast_path`: `MemoizedFunction`, the native callable that answers the commonest hits
- `memoizer`: `Memoizer`, which handles every other call, and `BoundMethod`
- `signatures`: what kind of function it is, and which argument goes to which parameter
- `keys`: from a call's arguments to its key
- `stable_keys`: an encoding of arguments that is the same in every process
- `function_identity`: the prefix that tells functions apart in a cache that processes share
"""
