"""Copies a server's writes to its replicas. A cluster's nodes use it for groups of slots.

A replica asks for each batch of records with FOLLOW BATCH, and that request is also its ack of the
last batch. So replication shares the server's password, TLS and limits, and the primary never
waits for a replica.

- `manager`: a server's role, REPLICAOF and WAIT
- `primary`: serves the replicas' requests, and keeps the backlog
- `feed`: the primary's recent writes, by offset
- `stream`: what one replica is sent, with a snapshot mixed in
- `resends`: the keys that a replica lacked when a part of them changed
- `format_1`: rewrites a batch for a replica of the first release
- `uses`: reports of which keys are in use, so that a replica evicts as its primary would
- `use_reporter`: paces the scan that makes those reports
- `replica`: syncs from one primary, and reconnects
- `link`: a connection to another hotset server
- `wakeups`: an asyncio event that tasks can wait on again and again
"""
