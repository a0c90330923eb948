from hotset.commands.dispatch.client cimport Client


cpdef void collect_pushes(Client client) noexcept
cdef void catch_up_and_collect(Client client) noexcept with gil


cdef inline void collect_invalidations(Client client) noexcept nogil:
    """Put those of all changes so far, by any thread or process, before the next reply."""
    if client.catch_up is not None and not client.nesting:
        catch_up_and_collect(client)
