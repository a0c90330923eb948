"""memcached's commands, in a dialect of the command table.

- `storage`: the commands on keys
- `admin`: stats, version, flush_all and logging in
- `delayed_flush`: a flush_all that is put off until later
"""
