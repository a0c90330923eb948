"""The journal: one ring in the store that records every process's changes, in order.

- `causes`: why a key changed, for native code
- `changes`: a change and its cause, as Python sees them
- `operations`: what a record does to a copy of the store
- `overflow`: keeps what this process would overwrite before its own reader has read it
- `patch`: what an append, or a write into a value, changed
- `reader`: follows the journal without a lock, and finds out when it has lost track
- `writer`: records a transaction's changes, and commits them together
"""
