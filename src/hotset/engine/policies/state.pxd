"""What every policy has to work with: some lists, and one byte of each entry."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hotset.engine.lists cimport Handle, Links, Lists, address_of


cdef enum:
    POLICY_LISTS = 32

cdef struct Node:  # how every entry begins
    Links order
    uint8_t mark

cdef struct PolicyState:
    uint64_t population
    uint64_t progress  # through this epoch
    uint32_t epoch
    Links ends[POLICY_LISTS]

cdef struct Policy:
    Lists lists
    PolicyState* state
    unsigned kind


cdef inline Node* node_of(const Policy* policy, Handle entry) noexcept nogil:
    return <Node*>address_of(&policy.lists.arena, entry)
