"""The store as a whole: one mapping, which holds offsets and never pointers.

- `anonymous`: makes a store in this process's own memory
- `audit`: checks that a store is consistent; it is for tests, and a release build leaves it out
- `byte_locks`: the kernel's locks on a file's bytes
- `copies`: how a read that takes the lock copies a value out, and a long one only once
- `database`: `Database`, the operations on one of a store's sixteen keyspaces
- `errors`: the exception for each status
- `exchange`: compare and swap, for a condition that is Python code
- `geometry`: divides a mapping into its regions
- `header`: the settings that a store was made with, and the layout's version
- `layout`: the structs in the mapping, and a process's view of them
- `named`: creates, attaches to and destroys a store that processes share by name
- `namespaces`: keeps a named store's users in one PID namespace and one time namespace
- `operations`: what each of `Database`'s writes does while it holds its shards
- `statistics`: what a store reports about itself and its entries
- `store`: `Store`, one process's view of a mapping
"""
