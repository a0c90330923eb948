"""What several subcommands share.

- `flags`: the flags that choose a server or a named store.
- `target`: a server's address and credentials, and what to say when it cannot be reached.
- `client`: a connection over the Redis protocol, through redis-py.
- `error_replies`: explains a server's error reply, and recognizes a cluster's redirection.
- `text_protocols`: reads lines, quotes words and logs in on the line and memcached protocols.
"""
