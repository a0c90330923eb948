"""Redis's commands, a module a family.

- `strings`: GET, SET and their variants
- `substrings`: APPEND, GETRANGE, SETRANGE and STRLEN
- `counters`: INCR and its kin
- `keys`: DEL, EXISTS and TOUCH, and PING, which is native too
- `expiry`: EXPIRE, TTL and PERSIST
- `keyspace`: KEYS, SCAN, RENAME, COPY, TYPE and DBSIZE
- `flushing`: FLUSHDB and FLUSHALL
- `transactions`: MULTI, EXEC and WATCH
- `scripting`: EVAL and SCRIPT
- `pubsub`: PUBLISH, SUBSCRIBE and PUBSUB
- `connection`: AUTH, HELLO, SELECT, RESET and QUIT
- `client`: CLIENT, for naming, listing and disconnecting clients
- `tracking`: CLIENT TRACKING, for client-side caching
- `server`: CONFIG, MEMORY, TIME and SHUTDOWN
- `info`: INFO and STATS
- `diagnostics`: SLOWLOG, LATENCY, MONITOR and HOTKEYS
- `introspection`: COMMAND, and every HELP subcommand
- `persistence`: SAVE and its kin, EXPORT and IMPORT
- `replication`: REPLICAOF, ROLE, WAIT and FOLLOW
- `cluster`: CLUSTER, ASKING and READONLY
"""
