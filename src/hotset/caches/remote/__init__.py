"""RemoteCache: a cache on Redis, Valkey or hotset servers, with a near cache in front.

- `cache`: the class, which turns keys into names on the servers and values into bytes
- `awaitable`: its calls for event loops
- `workers`: the threads in which those calls wait
- `servers`: one server or a cluster, through redis-py, and what their errors mean
- `pool`: redis-py's connection pool, made safe from signal handlers' exceptions
- `redis_import`: keeps redis-py from turning the GIL on
- `near`: reads, and the near cache that keeps their results
- `link`: the connection that fills the near cache and brings its invalidations
- `writes`: the commands that change keys
- `records`: hotset's own small values, which are kept apart from the entries
- `claims`: which machine is loading which key
- `fallback`: lets memoized functions run while the servers are unavailable
- `envelope`: the stored form of a value
- `serializers`: `SignedPickle`, and the default serializer for plain data
"""

from hotset.caches.remote.redis_import import import_redis_without_the_gil

import_redis_without_the_gil()
