"""Copies a server's writes to its replicas. A cluster's nodes use it for groups of slots.

A replica asks for each batch of records with FOLLOW NEXT, and that request is also its ack of the
last batch. So replication shares the server's password, TLS and limits, and the primary never
waits for a replica.

- `manager`: a server's role, REPLICAOF and WAIT
- `primary`: serves the replicas' requests, and keeps the backlog
- `feed`: the primary's recent writes, by offset
- `stream`: what one replica is sent, with a snapshot mixed in
- `replica`: syncs from one primary, and reconnects
- `link`: a connection to another hotset server
- `wakeups`: an asyncio event that tasks can wait on again and again
"""
