from libc.stdint cimport int64_t, uint32_t

from hotset.engine.base.buffer cimport Buffer
from hotset.engine.store.layout cimport Shard


cdef uint32_t scan(
    Shard* shard, unsigned database, uint32_t cursor, int64_t* budget, Buffer* keys
) noexcept nogil
cdef list unpack_keys(const Buffer* keys)
