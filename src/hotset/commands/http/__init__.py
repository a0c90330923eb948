"""The commands that HTTP's routes run, in a dialect of the command table.

- `storage`: reads and writes, which carry each value's kind
- `preconditions`: entity tags, and the writes that depend on them
- `inspection`: statistics, the curve, hot keys and the key browser
"""
