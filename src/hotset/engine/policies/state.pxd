"""What a policy has to work with: some lists, one byte of each entry, and perhaps a history."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hotset.engine.base.lists cimport Handle, Links, Lists, address_of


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

cdef struct History:  # only tinylfu has one; its sketches follow it
    uint32_t span  # the population that the sketches are laid out for, or zero
    uint32_t window_share
    uint32_t in_window
    uint32_t protected
    uint32_t batch_size  # of a batch that is being written, which the window must hold
    Handle victim  # the last one picked

cdef struct Policy:
    Lists lists
    PolicyState* state
    unsigned kind
    uint32_t history_capacity  # the largest span that there is memory for
    History* history


cdef inline Node* node_of(const Policy* policy, Handle entry) noexcept nogil:
    return <Node*>address_of(&policy.lists.arena, entry)
