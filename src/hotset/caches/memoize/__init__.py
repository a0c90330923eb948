"""`@cached`: memoizing a function in any cache.

- `decorator`: `cached` itself, which checks its arguments and chooses the cache
- `fast_path`: `MemoizedFunction`, the native callable that answers the commonest hits
- `memoizer`: `Memoizer`, which handles every other call, and `BoundMethod`
- `signatures`: what kind of function it is, and which argument goes to which parameter
- `keys`: from a call's arguments to its key
- `stand_ins`: what identifies a model, a date or another object, and `register_key`
- `data_keys`: the same for arrays, data frames and Arrow data
- `never_hits`: warns of a function whose every call brings a new object into its key
- `stable_keys`: an encoding of arguments that is the same in every process
- `function_identity`: which function it is, in every process and every run
- `identity`: the analysis of closures and code behind that
- `versions`: the versions of a function that share a cache during a deploy
"""
