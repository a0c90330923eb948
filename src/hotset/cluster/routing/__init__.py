"""What happens to a request whose keys are on another node.

- `redirects`: MOVED and ASK, for Redis's clients
- `relaying`: has the owner run a request, for the other protocols' clients
- `forwarding`: sends a command to a key's owner
- `gathering`: asks about many keys at once, in bounded memory
- `broadcast`: takes published messages to the other nodes
"""
