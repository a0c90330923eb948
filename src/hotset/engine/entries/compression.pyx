"""Compresses values with Zstandard. The stored form is the value's length, then one frame.

The library is called through its C interface, because the server's threads and the holders
of shards may not take the GIL.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport UINT32_MAX, uint32_t, uintptr_t
from libc.string cimport memcpy
from posix.dlfcn cimport RTLD_LAZY, dlopen, dlsym

from hotset.engine.base.machine cimport atomic_swap_if, unlocked_read
from hotset.engine.entries.value cimport LENGTH_PREFIX, original_length
from hotset.engine.shards.transaction cimport UNREADABLE
from hotset.engine.store.errors cimport check


cdef enum:
    LEVEL = 1  # higher levels gain about 2% on JSON, for up to a third more time
    # Every read pays to decompress, so a value that would save less than this share stays plain.
    LEAST_SAVING = 8
    IDLE_CONTEXTS = 16
    LONG_VALUE = 32 * 1024  # takes long enough to be worth giving up the GIL

cdef struct Contexts:  # each is costly to make, and serves one thread at a time
    void* (*create)() noexcept nogil
    size_t (*free)(void* context) noexcept nogil
    uintptr_t idle[IDLE_CONTEXTS]

cdef struct Zstd:
    size_t (*compress)(void*, char*, size_t, const char*, size_t, int) noexcept nogil
    size_t (*decompress)(void*, char*, size_t, const char*, size_t) noexcept nogil
    Contexts compressors
    Contexts decompressors

cdef Zstd zstd


def libraries():
    """The system's libzstd, and then the copy in a package that hotset depends on."""
    yield "libzstd.so.1"
    package, pattern = "backports.zstd", "_zstd*.so"
    if sys.version_info >= (3, 14):  # Python's own copy may be linked in, with its names hidden
        package, pattern = "zstandard", "_cffi*.so"
    if spec := find_spec(package):
        yield from map(str, Path(spec.origin).parent.glob(pattern))


def open_library(str path):
    """Return whether the library is usable. This must come before any value is compressed."""
    cdef void* library = dlopen(path.encode(errors="surrogateescape"), RTLD_LAZY)
    if not library or not dlsym(library, "ZSTD_compressCCtx"):
        return False
    (<void**>&zstd.compress)[0] = dlsym(library, "ZSTD_compressCCtx")
    (<void**>&zstd.compressors.create)[0] = dlsym(library, "ZSTD_createCCtx")
    (<void**>&zstd.compressors.free)[0] = dlsym(library, "ZSTD_freeCCtx")
    (<void**>&zstd.decompress)[0] = dlsym(library, "ZSTD_decompressDCtx")
    (<void**>&zstd.decompressors.create)[0] = dlsym(library, "ZSTD_createDCtx")
    (<void**>&zstd.decompressors.free)[0] = dlsym(library, "ZSTD_freeDCtx")
    return True


IS_AVAILABLE = any(map(open_library, libraries()))


cdef void* take(Contexts* contexts) noexcept nogil:
    cdef uintptr_t context
    cdef unsigned i
    for i in range(IDLE_CONTEXTS):
        context = unlocked_read(&contexts.idle[i])
        if context and atomic_swap_if(&contexts.idle[i], context, 0):
            return <void*>context
    return contexts.create() if contexts.create != NULL else NULL


cdef void give_back(Contexts* contexts, void* context) noexcept nogil:
    cdef unsigned i
    for i in range(IDLE_CONTEXTS):
        if atomic_swap_if(&contexts.idle[i], 0, <uintptr_t>context):
            return
    contexts.free(context)


cdef void compress(Value* value, char* target) noexcept nogil:
    """Compress a value into `target`, which is as long as it, and point it there.

    The value is left as it is if that would not save enough.
    """
    cdef uint32_t length = value.length
    cdef size_t most = length - length // LEAST_SAVING
    if most <= LENGTH_PREFIX or value.length > UINT32_MAX:
        return
    cdef void* context = take(&zstd.compressors)
    if not context:
        return
    cdef size_t size = zstd.compress(
        context, target + LENGTH_PREFIX, most - LENGTH_PREFIX, value.data, length, LEVEL
    )
    give_back(&zstd.compressors, context)
    if size <= most - LENGTH_PREFIX:  # an error is a huge size
        memcpy(target, &length, LENGTH_PREFIX)
        value.data, value.length, value.is_compressed = target, LENGTH_PREFIX + size, True


cdef bint decompress(Bytes stored, char* target) noexcept nogil:
    cdef size_t length = original_length(stored.data)
    cdef void* context = take(&zstd.decompressors)
    if not context:
        return False
    cdef size_t size = zstd.decompress(
        context, target, length, stored.data + LENGTH_PREFIX, stored.length - LENGTH_PREFIX
    )
    give_back(&zstd.decompressors, context)
    return size == length


cdef bytes compressed(Value* value):
    cdef bytes owner = PyBytes_FromStringAndSize(NULL, value.length)
    cdef char* target = PyBytes_AS_STRING(owner)
    if value.length < LONG_VALUE:
        compress(value, target)
    else:
        with nogil:
            compress(value, target)
    return owner


cdef bytes decompressed(Bytes stored):
    cdef bytes value = PyBytes_FromStringAndSize(NULL, original_length(stored.data))
    cdef char* target = PyBytes_AS_STRING(value)
    cdef bint is_whole
    if len(value) < LONG_VALUE:
        is_whole = decompress(stored, target)
    else:
        with nogil:
            is_whole = decompress(stored, target)
    if not is_whole:
        check(NULL, UNREADABLE)
    return value
