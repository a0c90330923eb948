"""Gets a RemoteCache's commands to the servers, and their replies and invalidations back.

- `transport`: lets one piece of code serve both a thread and an event loop
- `dialects`: the commands that hotset, Redis and a proxy each take
- `urls`: checks a URL, and takes it apart

For threads and greenlets, through redis-py:

- `servers`: one server, a cluster or a proxy, and what their errors mean
- `sentinel`: finds the primary through Sentinels
- `pool`: redis-py's connection pool, made safe from signal handlers' exceptions
- `client_options`: makes the versions of redis-py behave alike
- `turns`: limits how many greenlets are in a command at once
- `link`: the connection that fills the near cache and brings its invalidations

For event loops:

- `lockstep`: lets many coroutines share their round trips
- `multiplexer`: sends each command down a channel to the server of its key
- `channel`: one connection with any number of requests in flight
- `resp`: packs a channel's commands, and parses its replies
- `workers`: threads for what a loop cannot do without blocking
"""
