"""The quick yes to whether a node of a cluster may run a request. The cluster says all else."""

from hotset.commands.dispatch.client cimport NO_SLOT, Client
from hotset.commands.dispatch.request cimport Request, key_count, key_name
from hotset.engine.base.machine cimport atomic_read
from hotset.engine.hash_slots cimport has_slot, slot_of


cdef inline bint is_local(Client client, const Request* request) noexcept nogil:
    """If so, the client's slot becomes the request's."""
    cdef int slot = client.slot if client.multi.is_open else NO_SLOT, other
    cdef size_t i
    if not request.spec.handler:
        return False
    for i in range(key_count(request)):
        other = slot_of(key_name(request, i))
        if slot != NO_SLOT and slot != other:
            return False
        slot = other
    # The clock was read after the request came, so a process that was stopped is not misled.
    if slot != NO_SLOT and not (
        has_slot(client.limits.served, slot)
        and client.stopwatch.started_ns < atomic_read(&client.limits.serves_until_ns)
    ):
        return False
    if not client.nesting:
        client.slot = slot
    return True
