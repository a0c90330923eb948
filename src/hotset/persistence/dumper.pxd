from hotset.engine.base.buffer cimport Buffer
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry
from hotset.engine.store.layout cimport Shard


cdef void write_entry(
    Buffer* output, const Shard* shard, const Entry* entry, unsigned rank, Time lead
) noexcept nogil
