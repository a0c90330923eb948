from hotset.commands.client cimport Client


cpdef void collect_pushes(Client client) noexcept
