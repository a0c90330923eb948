"""A parsed request, and the queue in which requests wait between MULTI and EXEC."""

from libc.string cimport memcpy

from hotset.commands.dispatch.native_table cimport Spec
from hotset.engine.base.buffer cimport Buffer, Bytes, append, bytes_at
from hotset.engine.shards.prefetch cimport Prefetch
from hotset.engine.store.layout cimport Key


cdef struct Request:
    const Bytes* words
    size_t count
    size_t size  # in bytes, as it was sent
    const Spec* spec  # NULL if the command is unknown
    Key key  # the first, if there is one
    Prefetch ahead
    bint recurs  # the next request, which is already parsed, has the same command


cdef inline size_t key_count(const Request* request) noexcept nogil:
    cdef const Spec* spec = request.spec
    if spec.last_key == spec.first_key:
        return spec.key_step
    cdef size_t last = spec.last_key if spec.last_key > 0 else request.count + spec.last_key
    return (last - spec.first_key) // spec.key_step + 1


cdef inline Bytes key_name(const Request* request, size_t number) noexcept nogil:
    return request.words[request.spec.first_key + number * request.spec.key_step]


cdef inline bint is_key(const Request* request, size_t position) noexcept nogil:
    cdef const Spec* spec = request.spec
    return (
        spec.key_step
        and position >= spec.first_key
        and (position - spec.first_key) % spec.key_step == 0
        and (position - spec.first_key) // spec.key_step < key_count(request)
    )


cdef inline void save_request(Buffer* queue, const Request* request) noexcept nogil:
    """As the Request, then its words' lengths in the form of Bytes, then their text, padded."""
    cdef size_t i
    append(queue, request, sizeof(Request))
    append(queue, request.words, request.count * sizeof(Bytes))
    for i in range(request.count):
        append(queue, request.words[i].data, request.words[i].length)
    append(queue, b"padding", -queue.end % sizeof(void*))


cdef inline size_t load_request(
    const Buffer* queue, size_t offset, Request* request
) noexcept nogil:
    """Point a request into a queue that grows no more, and return where the next one is."""
    cdef Bytes* words = <Bytes*>(queue.data + offset + sizeof(Request))
    cdef size_t i
    memcpy(request, queue.data + offset, sizeof(Request))
    offset += sizeof(Request) + request.count * sizeof(Bytes)
    for i in range(request.count):
        words[i] = bytes_at(queue.data + offset, words[i].length)
        offset += words[i].length
    request.words = words
    if request.spec.key_step:
        request.key.name = key_name(request, 0)
    return offset + -offset % sizeof(void*)
