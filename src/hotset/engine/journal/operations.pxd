"""What a record does to a copy of the store. The numbers are part of the layout and of files."""

cdef enum Operation:
    PUT = 1
    RETIME = 2  # gives an entry a deadline that is no later than its last
    DELETE = 3
    FLUSH_DATABASE = 4
    FLUSH_ALL = 5
    # These two are new in layout 4 and file format 2. They stand for a put of a large value, so a
    # copy that lacks the key must get it in some other way.
    POSTPONE = 6  # gives an entry a later deadline, or none
    PATCH = 7  # changes a part of a value: see patch.pxd
    LAST_OPERATION = 7


cdef inline bint is_flush(unsigned operation) noexcept nogil:
    """Every other operation has a key."""
    return operation in (FLUSH_DATABASE, FLUSH_ALL)


cdef inline bint changes_only_deadline(unsigned operation) noexcept nogil:
    return operation in (RETIME, POSTPONE)
