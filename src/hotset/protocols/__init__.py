"""Sessions that turn a client's bytes into reply bytes. Nothing here touches a socket.

- `session`: what all share: running pipelined requests in prefetched batches
- `resp`: the Redis protocol, RESP2 and RESP3
- `memcached`: memcached's text protocol
- `line`: the line protocol
- `words`: splits an inline command into words
"""
