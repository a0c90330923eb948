"""What commands share between clients, and what they need of the layers above.

- `channels`: who subscribes to which channels and patterns
- `pushes`: leaves a message for a client on any thread
- `change_notifier`: reads the journal, for the next two
- `tracked_keys`: invalidations for client-side caching
- `keyspace_events`: keyspace notifications
- `globs`: Redis's glob patterns
- `connections`: the interface to the server's open connections
- `peers`: the interfaces to replication and to a cluster
"""
