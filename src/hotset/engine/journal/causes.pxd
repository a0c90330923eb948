"""Why a key changed. The numbers are part of the layout, and are those of changes.Cause."""

cdef enum Cause:
    BY_SET
    BY_SET_KEEPING_TTL
    BY_APPEND
    BY_SETRANGE
    BY_INCRBY
    BY_INCRBYFLOAT
    BY_COPY_TO
    BY_RENAME_TO
    BY_EXPIRE
    BY_PERSIST
    BY_DEL
    BY_RENAME_FROM
    BY_EXPIRY
    BY_EVICTION
    BY_FLUSHDB
    BY_FLUSHALL
    UNSEEN  # nothing that a client can read has changed
