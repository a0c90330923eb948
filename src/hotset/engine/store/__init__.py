"""The store as a whole: one mapping, which holds offsets and never pointers.

- `anonymous`: makes a store in this process's own memory
- `audit`: checks that a store is consistent; it is for tests, and a release build leaves it out
- `byte_locks`: the kernel's locks on a file's bytes
- `ceiling`: chooses how far a new store can grow
- `copies`: how a read that takes the lock copies a value out, and a long one only once
- `database`: `Database`, the operations on one of a store's sixteen keyspaces
- `errors`: the exception for each status
- `exchange`: compare and swap, for a condition that is Python code
- `extent`: the parts of a mapping that a store of some size uses
- `geometry`: divides a mapping into its regions
- `header`: a store's settings, and the layout's version
- `layout`: the structs in the mapping, and a process's view of them
- `namespaces`: keeps a named store's users in one PID namespace and one time namespace
- `operations`: what each of `Database`'s writes does while it holds its shards
- `statistics`: what a store reports about itself and its entries
- `store`: `Store`, one process's view of a mapping
- `ttls`: converts a TTL from and to Python
"""
