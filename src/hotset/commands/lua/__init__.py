"""Lua 5.1 for scripts: the interpreter, the sandbox, and the libraries that Redis offers.

- `script`: a script, with its shebang line
- `script_cache`: the scripts that the server knows, by their SHA-1
- `interpreter`: the Lua state, and the Python functions that it may call
- `bridge`: runs a script with all shards held, and its `redis.call`s
- `replies`: converts between replies and Lua's values
- `values`: carries nested values across, within limits
- `codecs`: cjson and cmsgpack
- `bits`: the bit library
- `sandbox.lua`: the environment that a script sees
- `limits.lua`: stops a script that takes too much time or memory
- `patterns.lua`: pattern matching that can be interrupted
- `standard.lua`: the standard library, with its slow functions wrapped
"""
