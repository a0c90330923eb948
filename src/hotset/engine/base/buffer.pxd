"""A growable queue of bytes that needs no GIL. All zeros is an empty buffer.

Running out of memory sets `failed` and drops what could not be added, so a writer makes
many additions and checks once.
"""

from libc.stdint cimport uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy, memmove, memset, strlen


cdef struct Bytes:
    const char* data
    size_t length

cdef struct Buffer:
    char* data
    size_t start  # of the bytes not yet consumed
    size_t end
    size_t capacity
    bint failed

cdef enum:
    SMALLEST_BUFFER = 256


cdef inline Bytes bytes_at(const char* data, size_t length) noexcept nogil:
    cdef Bytes view
    view.data = data
    view.length = length
    return view


cdef inline uint64_t read8(const char* data) noexcept nogil:
    cdef uint64_t word = 0
    memcpy(&word, data, 8)
    return word


cdef inline bint starts_with(const char* data, Bytes start) noexcept nogil:
    """`data` is at least as long. Most keys take two words, and need no call."""
    if not 8 <= start.length <= 16:
        return memcmp(data, start.data, start.length) == 0
    cdef size_t last = start.length - 8
    return read8(data) == read8(start.data) and read8(data + last) == read8(start.data + last)


cdef inline Bytes borrow(bytes source) except *:
    return bytes_at(source, len(source))


cdef inline size_t size_of(const Buffer* buffer) noexcept nogil:
    return buffer.end - buffer.start


cdef inline Bytes contents(const Buffer* buffer) noexcept nogil:
    return bytes_at(buffer.data + buffer.start if buffer.data else <char*>"", size_of(buffer))


cdef inline bint enlarge(Buffer* buffer, size_t extra) noexcept nogil:
    cdef size_t capacity = max(buffer.end + extra + buffer.end // 2, <size_t>SMALLEST_BUFFER)
    cdef char* data = <char*>realloc(buffer.data, capacity)
    if not data:
        buffer.failed = True
        return False
    buffer.data = data
    buffer.capacity = capacity
    return True


cdef inline char* reserve_bytes(Buffer* buffer, size_t length) noexcept nogil:
    """Where up to `length` more bytes can go, or NULL. The caller then advances `end`."""
    if buffer.capacity - buffer.end <= length and not enlarge(buffer, length + 1):
        return NULL
    return buffer.data + buffer.end


cdef inline char* extend(Buffer* buffer, size_t length) noexcept nogil:
    """Add `length` bytes for the caller to fill, or return NULL."""
    cdef char* added = reserve_bytes(buffer, length)
    if added:
        buffer.end += length
    return added


cdef inline void append(Buffer* buffer, const void* data, size_t length) noexcept nogil:
    cdef char* added = extend(buffer, length)
    if added:
        memcpy(added, data, length)


cdef inline void append_text(Buffer* buffer, const char* text) noexcept nogil:
    append(buffer, text, strlen(text))


cdef inline void consume(Buffer* buffer, size_t length) noexcept nogil:
    """Drop bytes from the front. Moving the rest is paid for by what was dropped."""
    buffer.start += length
    if buffer.start and buffer.start >= size_of(buffer):
        memmove(buffer.data, buffer.data + buffer.start, size_of(buffer))
        buffer.end -= buffer.start
        buffer.start = 0


cdef inline void discard(Buffer* buffer) noexcept nogil:
    """Free the memory and leave an empty buffer."""
    free(buffer.data)
    memset(buffer, 0, sizeof(Buffer))
