"""The commands of the Redis types that hotset does not have, so that it can say so."""

_NAMES = {
    "hash": """
        hdel hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby
        hincrbyfloat hkeys hlen hmget hmset hpersist hpexpire hpexpireat hpexpiretime hpttl
        hrandfield hscan hset hsetex hsetnx hstrlen httl hvals
    """,
    "list": """
        blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush
        lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx
    """,
    "set": """
        sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember
        smove spop srandmember srem sscan sunion sunionstore
    """,
    "sorted set": """
        bzmpop bzpopmax bzpopmin zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard
        zinterstore zlexcount zmpop zmscore zpopmax zpopmin zrandmember zrange zrangebylex
        zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank zremrangebyscore
        zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore
    """,
}

MISSING_TYPES = {name.encode(): type_ for type_, names in _NAMES.items() for name in names.split()}
