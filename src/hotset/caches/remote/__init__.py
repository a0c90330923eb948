"""RemoteCache: a cache on Redis, Valkey or hotset servers, with a near cache in front."""
