"""RemoteCache: a cache on Redis, Valkey or hotset servers, with a near cache in front.

- `cache`: the class, and its calls for threads
- `awaitable`: its calls for event loops
- `core`: what both do, which is to turn keys into names and values into bytes, and back
- `near`: reads, and the near cache that keeps their results
- `writes`: the commands that change keys
- `records`: hotset's own small values, which are kept apart from the entries
- `claims`: which machine is loading which key
- `claim_names`: the name of a key's claim
- `claim_scripts`: a claim's value on the server, and the scripts that use it
- `beside_pickles`: for frameworks, takes the pickles that another backend left for misses
- `fallback`: lets memoized functions run while the servers are unavailable
- `stand_in`: takes the servers' place in tests that use `hotset.testing`
- `envelope`: the stored form of a value
- `serializers`: `SignedPickle`, and the default serializer for plain data
- `redis_import`: keeps redis-py from turning the GIL on
- `network`: gets commands to the servers, and their replies and invalidations back
"""

from hotset.caches.remote.redis_import import import_redis_without_the_gil

import_redis_without_the_gil()
