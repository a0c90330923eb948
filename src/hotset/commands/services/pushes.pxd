from hotset.commands.dispatch.client cimport Client


cpdef void collect_pushes(Client client) noexcept
