"""Records on the servers: small values of hotset's own, which are not entries of the cache.

A record's key is within the cache's prefix, and ends in a mark by which iteration leaves it out.
It is read from the server every time, so that the server sees that it is in use.
"""

from hotset.caches.remote.network.transport import Transport, run
from hotset.caches.remote.writes import expiry_in

_MARK = b"\x00hotset-record"  # a stored format
# Its arguments are whether there is an old value, that value, the new one, and any SET options.
SWAP = """
    if redis.call('GET', KEYS[1]) ~= (ARGV[1] == '1' and ARGV[2]) then return 0 end
    redis.call('SET', KEYS[1], unpack(ARGV, 3))
    return 1
"""


def is_record(name: bytes) -> bool:
    return name.endswith(_MARK)


async def read_record(via: Transport, name: bytes) -> tuple[bytes, float | None] | None:
    record, left = await via([("GET", name + _MARK), ("PTTL", name + _MARK)])
    return None if record is None else (record, None if left == -1 else max(left, 0) / 1000)


async def swap_record(
    via: Transport, name: bytes, old: bytes | None, new: bytes, seconds: float | None
) -> bool:
    expiry = seconds and expiry_in(seconds)
    arguments = int(old is not None), old or b"", new, *(expiry or ())
    return bool(await run(via, "EVAL", SWAP, 1, name + _MARK, *arguments))
