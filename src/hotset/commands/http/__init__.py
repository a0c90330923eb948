"""The commands that HTTP's routes run, in a dialect of the command table.

- `storage`: reads and writes, which carry each value's kind
- `inspection`: statistics, the curve, hot keys and the key browser
"""
