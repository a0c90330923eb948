"""The shapes that a reply can take. Each protocol has a subclass that encodes them."""

from libc.string cimport memcpy, strlen

from hotset.engine.base.buffer cimport append, borrow, bytes_at, discard

from hotset.commands.dispatch.results import (
    Boolean, CommandError, Encoded, NoReply, Pairs, Push, Several, Status, Unordered, Verbatim,
)


cdef bytes encoded(text):
    return text.encode(errors="surrogateescape")


cdef class Reply:
    def __dealloc__(self):
        discard(&self.output)

    cdef void status(self, const char* text) noexcept nogil:
        pass

    cdef void error(self, const char* text) noexcept nogil:
        """One line, whose first word is a prefix such as ERR."""

    cdef void integer(self, int64_t number) noexcept nogil:
        pass

    cdef void null(self) noexcept nogil:
        pass

    cdef char* open_string(self, size_t length) noexcept nogil:
        """Where to write a string's bytes before `close_string`; NULL if memory ran out."""
        return NULL

    cdef void close_string(self, size_t length) noexcept nogil:
        pass

    cdef void collection(self, Collection kind, size_t length) noexcept nogil:
        """Announce the next `length` replies, or for a map twice as many."""

    cdef void null_collection(self) noexcept nogil:
        self.null()

    cdef void verbatim(self, Bytes text) noexcept nogil:
        self.string(text)

    cdef void decimal(self, const char* text) noexcept nogil:
        self.string(bytes_at(text, strlen(text)))

    cdef void boolean(self, bint truth) noexcept nogil:
        self.integer(truth)

    cdef void string(self, Bytes data) noexcept nogil:
        cdef char* target = self.open_string(data.length)
        if target:
            memcpy(target, data.data, data.length)
            self.close_string(data.length)

    cdef int result(self, object value) except -1:
        """Write what a Python command returned or raised."""
        if value is None:
            self.null()
        elif type(value) is Encoded:
            text = value.text
            append(&self.output, <const char*>text, len(text))
            self.errors += value.is_error
        elif isinstance(value, bytes):
            self.string(borrow(value))
        elif isinstance(value, int):
            if type(value) is Boolean:
                self.boolean(value)
            else:
                self.integer(value)
        elif isinstance(value, float):
            text = repr(value).removesuffix(".0").encode()
            self.decimal(text)
        elif isinstance(value, (str, CommandError)):
            text = encoded(str(value))
            if isinstance(value, CommandError):
                self.error(text)
            elif isinstance(value, Status):
                self.status(text)
            elif isinstance(value, Verbatim):
                self.verbatim(borrow(text))
            else:
                self.string(borrow(text))
        elif isinstance(value, dict):
            self.collection(MAP, len(value))
            for key, member in value.items():
                self.result(key)
                self.result(member)
        elif not isinstance(value, NoReply):
            kind = type(value)
            if kind is Pairs:
                self.collection(MAP, len(value) // 2)
            elif kind is not Several:
                self.collection(
                    PUSH if kind is Push else SET if kind is Unordered else ARRAY, len(value)
                )
            for member in value:
                self.result(member)
        return 0
