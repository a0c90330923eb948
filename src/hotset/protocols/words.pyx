"""The inline-command splitter, for the shell. The splitting itself is in words.pxd."""

from hotset.engine.base.buffer cimport borrow, discard


def split(bytes line not None):
    cdef Buffer words = Buffer(NULL, 0, 0, 0, False), unquoted = words
    try:
        if not split_words(borrow(line), True, &words, &unquoted):
            raise ValueError("a quote is not closed")
        if words.failed:
            raise MemoryError
        return [
            word.data[:word.length] for word in (<Bytes*>words.data)[:words.end // sizeof(Bytes)]
        ]
    finally:
        discard(&words)
        discard(&unquoted)
