"""Reads the memory of a Python buffer, such as an array or a part of a mapped file.

Cython's typed memoryviews would do this too, but their runtime takes longer to compile than most
whole modules here, and each module that has one gets a copy.
"""

from cpython.memoryview cimport PyMemoryView_GET_BUFFER

from hotset.engine.base.buffer cimport Bytes, bytes_at


cdef inline object pinned(object source):
    """A view of contiguous bytes. While it lives, the source cannot be resized or closed."""
    return memoryview(source).cast("B")


cdef inline Bytes bytes_in(object view) noexcept:
    """Of a view that `pinned` gave, and which the caller keeps."""
    cdef Py_buffer* buffer = PyMemoryView_GET_BUFFER(view)
    return bytes_at(<const char*>buffer.buf, buffer.len)
