"""From a parsed request to its reply. Start with `execute`.

- `table`: how commands are declared, with their arity, keys and flags
- `native_table`: the same table, for code without the GIL
- `request`: a parsed request
- `execute`: checks a request, locks its shards, runs it and times it
- `dispatcher`: one server's handlers, and the Python side of those checks
- `refusals`: the wording of errors
- `unsupported`: Redis's commands that hotset lacks, so that it can say so
- `availability`: whether the data is loading or read-only
- `locality`: whether a cluster's node owns a request's keys
- `passwords`: compares a password in constant time
- `client`: one client's state, and the limits that all share
- `state`: the parts of that state, each with its owner
- `peer`: a client's address and name
- `handler`: what a native command is given
- `values`: compresses and decompresses its values outside the locks
- `reply_size`: foresees whether a request's reply would be long
- `nesting`: holds shards across the commands of a transaction or a script
- `arguments`: parses a Python command's arguments
- `results`: what a Python command may return or raise
- `parking`: runs a slow command's coroutine
- `reply`: the shapes of a reply, which each protocol encodes
- `caller`: runs commands for Python code: HTTP, Lua and a cluster's relay
"""
