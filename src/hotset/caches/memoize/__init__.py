"""`@cached`: memoizing a function in any cache.

The function and its calls:

- `decorator`: `cached` itself, which checks its arguments and chooses the cache
- `protocols`: what mypy and pyright see of it, and of a memoized function
- `wrapper`: what it returns, and how that passes for a function or a method
- `fast_path`: a call, as far as it goes without Python code
- `leader`: the usual load on a Cache, which needs none either
- `stack.h`: turns a recursion that would overflow the stack into an error
- `memoizer`: every other call, and the function's methods
- `signatures`: what kind of function it is, and what its parameters are
- `never_hits`: warns of a function whose every call brings a new object into its key
- `keys_by_cache`: how each sort of cache tells one function's keys from another's
- `keys/`: from a call's arguments to its key

Which function it is:

- `function_identity`: its family and its code, in every process and every run
- `identity/`: the analysis of closures and code behind that
- `versions`: the versions of a function that share a cache during a deploy
"""
