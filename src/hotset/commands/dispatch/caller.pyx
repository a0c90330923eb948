# cython: binding=False
"""Runs commands for Python code, through the same checks as a request from a socket.

HTTP's routes, Lua's `redis.call` and a cluster's relay all come in this way.
"""

from cpython.ref cimport PyObject
from libc.string cimport memcpy, strlen

from hotset.commands.dispatch.execute cimport execute, finish_parked, prepare, run
from hotset.commands.dispatch.reply cimport MAP, SET, Collection
from hotset.commands.dispatch.state cimport recycle
from hotset.engine.base.buffer cimport (
    Bytes, append, borrow, contents, discard, extend, reserve_bytes,
)
from hotset.engine.base.clock cimport monotonic_ns

from hotset.commands.dispatch.results import CommandError, Status, Unordered


cdef enum:  # kinds of token
    A_STRING
    A_STATUS
    AN_ERROR
    AN_INTEGER
    A_NULL
    AN_ARRAY
    A_SET
    A_MAP

cdef struct Token:  # followed by its text, if it has any
    int kind
    int64_t number

cdef object NOTHING = object()


cdef class Recording(Reply):
    """A reply that is written without the GIL, and then played back as Python objects."""

    cdef inline void token(self, int kind, int64_t number) noexcept nogil:
        cdef Token token = Token(kind, number)
        append(&self.output, &token, sizeof(token))

    cdef void status(self, const char* text) noexcept nogil:
        self.token(A_STATUS, strlen(text))
        append(&self.output, text, strlen(text))

    cdef void error(self, const char* text) noexcept nogil:
        self.errors += 1
        self.token(AN_ERROR, strlen(text))
        append(&self.output, text, strlen(text))

    cdef void integer(self, int64_t number) noexcept nogil:
        self.token(AN_INTEGER, number)

    cdef void null(self) noexcept nogil:
        self.token(A_NULL, 0)

    cdef char* open_string(self, size_t length) noexcept nogil:
        self.token(A_STRING, length)
        return reserve_bytes(&self.output, length)

    cdef void close_string(self, size_t length) noexcept nogil:
        self.output.end += length

    cdef void collection(self, Collection kind, size_t length) noexcept nogil:
        if self.version == 3:
            self.token(A_MAP if kind == MAP else A_SET if kind == SET else AN_ARRAY, length)
        else:
            self.token(AN_ARRAY, 2 * length if kind == MAP else length)

    cdef object play(self):
        """The reply, after which the recording is empty again. An error is returned."""
        self.position = 0
        try:
            if self.output.failed:
                raise MemoryError
            return self.next_value()
        finally:
            recycle(&self.output)

    cdef object next_value(self):
        cdef Token token
        memcpy(&token, self.output.data + self.position, sizeof(token))
        self.position += sizeof(token)
        if token.kind == AN_INTEGER:
            return token.number
        if token.kind == A_NULL:
            return None
        if token.kind == A_MAP:
            return dict([(self.next_value(), self.next_value()) for _ in range(token.number)])
        if token.kind >= AN_ARRAY:
            members = [self.next_value() for _ in range(token.number)]
            return members if token.kind == AN_ARRAY else Unordered(members)
        text = self.output.data[self.position:self.position + token.number]
        self.position += token.number
        if token.kind == A_STRING:
            return text
        return (Status if token.kind == A_STATUS else CommandError)(
            text.decode(errors="surrogateescape")
        )


cdef class ObjectReply(Recording):
    """A recording that gives back what a Python command returned as it is, with no copy."""

    cdef object value

    def __cinit__(self):
        self.value = NOTHING

    cdef int result(self, object value) except -1:
        self.value = value
        if isinstance(value, CommandError):
            self.errors += 1
        return 0

    cdef object play(self):
        value, self.value = self.value, NOTHING
        return Recording.play(self) if value is NOTHING else value


cdef class Caller:
    """Runs one client's commands, one at a time.

    A word that is not bytes reaches a Python handler as it is, and counts as empty for all else.
    """

    def __init__(self, Client client not None):
        self.client = client

    def __dealloc__(self):
        discard(&self.views)

    def call(self, list words not None, int64_t started_ns):
        """The reply of a client that has a Recording, or its Parked if it must wait for one."""
        cdef Request request
        self.begin(&request, words, started_ns)
        if request.spec and request.spec.handler:
            with nogil:  # since it may wait for a shard
                execute(self.client, &request)
        else:
            execute(self.client, &request)
        self.end()
        return self.client.parked or (<Recording?>self.client.reply).play()

    def resume(self, result):
        """The reply, given the result of the coroutine that was parked."""
        finish_parked(self.client, result)
        return (<Recording?>self.client.reply).play()

    def run_checked(self, list words not None):
        """Run a request that has passed the checks already, and return its reply as bytes."""
        cdef Request request
        self.begin(&request, words, monotonic_ns())
        with nogil:
            run(self.client, &request)
        self.end()
        if self.client.reply.output.failed:
            raise MemoryError
        cdef Bytes reply = contents(&self.client.reply.output)
        return reply.data[:reply.length]

    cdef int begin(self, Request* request, object words, int64_t started_ns) except -1:
        """Point a request into the words, which the caller keeps until `end`."""
        cdef Bytes* views = <Bytes*>extend(&self.views, len(words) * sizeof(Bytes))
        if not views:
            self.end()
            raise MemoryError
        request.words, request.count, request.size = views, 0, 0
        for word in words:
            views[request.count] = borrow(word if type(word) is bytes else b"")
            request.size += views[request.count].length
            request.count += 1
        self.client.scratch.words = <PyObject*>words
        self.client.stopwatch.started_ns = started_ns
        prepare(self.client, request)
        return 0

    cdef void end(self) noexcept:
        self.client.scratch.words = NULL
        recycle(&self.views)
