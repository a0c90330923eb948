"""The operations of a Database that other native modules call, without making Python objects."""

from libc.stdint cimport int64_t

from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.wheel cimport Time
from hotset.engine.shards.conditions cimport Condition
from hotset.engine.shards.watches cimport Watch
from hotset.engine.store.copies cimport Decoder, Found
from hotset.engine.store.layout cimport Key, StoreView
from hotset.engine.store.store cimport Store


cdef enum Access:
    USE  # counts as a hit or a miss
    PEEK  # changes neither the order nor the statistics
    TAKE  # like PEEK, and deletes the key


cdef class Database:
    cdef readonly Store store
    cdef readonly unsigned number
    cdef StoreView* view

    cdef Key key(self, bytes name) except *
    cdef object read(
        self, Bytes name, Decoder decode, object context, object default, Time* deadline
    )
    cdef object read_locked(
        self, const Key* key, Access access, Decoder decode, object context, Found* found
    )
    cdef list read_many(self, object names, Decoder decode, object context, object default)
    cdef bint write(
        self, Bytes name, Bytes data, unsigned kind, Time ttl, const Condition* condition
    ) except -1
    cdef object add_to(self, Bytes name, int64_t delta, Time ttl, bint may_create)
    cdef Watch watch_load(self, Bytes name) except *
    cdef bint check_load(self, Bytes name, Watch watch, bint ends) except -1
