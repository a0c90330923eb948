"""Circular lists of 32-bit handles, linked through the nodes themselves.

A handle below FIRST_HANDLE names a list's own two ends instead of a node. So a node can
leave its list, or move in memory, without knowing which list it is in.
"""

from libc.stdint cimport uint32_t


ctypedef uint32_t Handle

cdef enum:
    NO_HANDLE = 0
    FIRST_HANDLE = 1024

cdef struct Arena:
    char* base
    unsigned shift  # a handle counts units of 2**shift bytes

cdef struct Links:
    Handle older
    Handle newer

cdef struct Lists:
    Arena arena  # gives the address of a node's Links
    Links* ends  # by list number


cdef inline char* address_of(const Arena* arena, Handle handle) noexcept nogil:
    return arena.base + (<size_t>handle << arena.shift)


cdef inline Handle handle_of(const Arena* arena, const void* address) noexcept nogil:
    return <size_t>(<const char*>address - arena.base) >> arena.shift


cdef inline Links* links_of(const Lists* lists, Handle handle) noexcept nogil:
    if handle < FIRST_HANDLE:
        return &lists.ends[handle]
    return <Links*>address_of(&lists.arena, handle)


cdef inline void clear_list(const Lists* lists, unsigned number) noexcept nogil:
    lists.ends[number].older = lists.ends[number].newer = number


cdef inline Handle oldest(const Lists* lists, unsigned number) noexcept nogil:
    cdef Handle node = lists.ends[number].newer
    return node if node >= FIRST_HANDLE else <Handle>NO_HANDLE


cdef inline void join(const Lists* lists, Handle older, Handle newer) noexcept nogil:
    links_of(lists, older).newer = newer
    links_of(lists, newer).older = older


cdef inline void push_newest(const Lists* lists, unsigned number, Handle node) noexcept nogil:
    join(lists, lists.ends[number].older, node)
    join(lists, node, number)


cdef inline void unlink(const Lists* lists, Handle node) noexcept nogil:
    cdef Links links = links_of(lists, node)[0]
    join(lists, links.older, links.newer)


cdef inline void make_newest(const Lists* lists, unsigned number, Handle node) noexcept nogil:
    """Of a node that is in this list. Knowing which handles are nodes saves most of the work."""
    cdef Arena arena = lists.arena
    cdef Handle newest = lists.ends[number].older
    cdef Links* links = <Links*>address_of(&arena, node)
    cdef Links was = links[0]
    if node != newest:
        links_of(lists, was.older).newer = was.newer
        (<Links*>address_of(&arena, was.newer)).older = was.older
        (<Links*>address_of(&arena, newest)).newer = lists.ends[number].older = node
        links[0] = Links(newest, number)


cdef inline void relink(const Lists* lists, Handle moved) noexcept nogil:
    """Point a node's neighbours at the place that it was copied to."""
    cdef Links links = links_of(lists, moved)[0]
    join(lists, links.older, moved)
    join(lists, moved, links.newer)


cdef inline void append_list(const Lists* lists, unsigned source, unsigned target) noexcept nogil:
    """Move all of one list to the newest end of another."""
    if oldest(lists, source):
        join(lists, lists.ends[target].older, lists.ends[source].newer)
        join(lists, lists.ends[source].older, target)
        clear_list(lists, source)
