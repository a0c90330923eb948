"""The HTTP interface. Nothing here touches a socket.

A session parses a request, and the guard lets it in. Its route makes a Call of it, which the
responder runs as one of the commands in `hotset.commands.http`.

- `session`: one connection's bytes in and responses out
- `guard`: the password, and the defence against web pages
- `request`: a request as routes see it
- `routes`: which route answers each method and path
- `key_routes`: the routes that read and write keys
- `conditions`: the headers that make a request conditional or partial
- `inspection`: the routes that report on the cache
- `probes`: /health and /metrics
- `dashboard`: the dashboard's files, which are in `static`
- `calls`: a command with the wording of its reply, and the status for each error
- `responder`: runs those commands
- `bodies`: the JSON bodies that routes take
- `values`: converts between HTTP's values and the store's
- `responses`: whole responses, as bytes
- `metrics`: Prometheus's text format
- `openapi`: the OpenAPI description of the routes
"""
