# cython: binding=False
"""Runs a script with all shards held, and its commands on a client of their own.

Strings and integers pass straight between commands and Lua. The interpreter converts the rest.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy, strlen

from hotset.commands.dispatch.client cimport NOT_NESTED, WITH_GIL, Client
from hotset.commands.dispatch.execute cimport execute, prepare, recycle
from hotset.commands.dispatch.native_table cimport command_of
from hotset.commands.dispatch.nesting cimport nest_with_gil, unnest
from hotset.commands.dispatch.reply cimport MAP, SET, Collection, Reply
from hotset.commands.dispatch.request cimport Request
from hotset.engine.base.buffer cimport Buffer, Bytes, append, borrow, discard, extend, room_for
from hotset.engine.base.clock cimport monotonic_ns

from hotset.commands.dispatch.results import CommandError, Status, Unordered
from hotset.commands.dispatch.table import Flag
from hotset.commands.host import Peer


cdef enum:
    LONGEST_NS = 1_000_000_000  # a script holds every shard, and a wait for one ends after five
    MOST_PLAIN_BYTES = 1024 * 1024  # more are weighed by the interpreter
    MOST_PLAIN_WORDS = 100  # more would not fit on Lua's stack, and go in a table

cdef enum Mark:
    A_STRING
    A_STATUS
    AN_ERROR
    AN_INTEGER
    A_NULL
    AN_ARRAY
    A_SET
    A_MAP

cdef struct Token:  # followed by its text, if it has any
    Mark mark
    int64_t number


cdef class Recording(Reply):
    cdef size_t position  # of playback

    cdef inline void token(self, Mark mark, int64_t number) noexcept nogil:
        cdef Token token = Token(mark, number)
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
        return room_for(&self.output, length)

    cdef void close_string(self, size_t length) noexcept nogil:
        self.output.end += length

    cdef void collection(self, Collection kind, size_t length) noexcept nogil:
        if self.version == 3:
            self.token(A_MAP if kind == MAP else A_SET if kind == SET else AN_ARRAY, length)
        else:
            self.token(AN_ARRAY, 2 * length if kind == MAP else length)

    cdef object play(self):
        cdef Token token
        memcpy(&token, self.output.data + self.position, sizeof(token))
        self.position += sizeof(token)
        if token.mark == AN_INTEGER:
            return token.number
        if token.mark == A_NULL:
            return None
        if token.mark == A_MAP:
            return dict([(self.play(), self.play()) for _ in range(token.number)])
        if token.mark >= AN_ARRAY:
            members = [self.play() for _ in range(token.number)]
            return members if token.mark == AN_ARRAY else Unordered(members)
        text = self.output.data[self.position:self.position + token.number]
        self.position += token.number
        if token.mark == A_STRING:
            return text
        return (Status if token.mark == A_STATUS else CommandError)(
            text.decode(errors="surrogateescape")
        )


cdef bint are_plain(tuple words) except -1:
    cdef size_t size = 0
    for word in words:
        size += len(word)
    return len(words) <= MOST_PLAIN_WORDS and size <= MOST_PLAIN_BYTES


cdef class Caller:
    """One script at a time uses it, since each holds all shards."""

    cdef Client client
    cdef Recording recording
    cdef Buffer words
    cdef bint is_read_only
    cdef int64_t deadline_ns
    cdef object interpreter

    def __cinit__(self, Client client not None, interpreter):
        self.recording, self.interpreter = Recording(), interpreter
        self.client = Client(client.host, Peer(0, "lua", "lua", -1), client.meter, self.recording)
        self.client.authenticated = True

    def __dealloc__(self):
        discard(&self.words)

    @property
    def version(self):
        return self.recording.version

    @version.setter
    def version(self, number):
        self.recording.version = number

    def is_overdue(self):
        return monotonic_ns() > self.deadline_ns

    def run(self, Client owner not None, launcher, script, tuple words, keys, bint is_read_only):
        """The reply to the sandbox's `launch`."""
        cdef bint is_outermost = not owner.nesting
        cdef Client client = self.client
        if is_outermost:
            nest_with_gil(owner)
        try:
            if are_plain(words):
                words = (script, keys, None) + words
            else:
                words = (script, keys, self.interpreter.in_a_table(words))
            self.is_read_only, self.recording.version = is_read_only, 2
            client.db, client.meter, client.tracking = owner.db, owner.meter, owner.tracking
            client.slot = owner.slot
            client.transaction, client.nesting = owner.transaction, WITH_GIL
            self.deadline_ns = monotonic_ns() + LONGEST_NS
            result = launcher(*words)
            if type(result) is int or type(result) is bytes:
                return result
            return self.interpreter.reply_for(result)
        finally:
            owner.has_written, client.has_written = owner.has_written or client.has_written, False
            client.tracking, client.transaction.held, client.nesting = None, 0, NOT_NESTED
            if is_outermost:
                unnest(owner)

    def call(self, *words):
        """For a script under `run`. It never raises, and gives an error as None and a text."""
        try:
            for word in words:
                if type(word) is not bytes:
                    words = self.interpreter.as_words(words)
                    break
            reply = self.reply_to(words)
            if type(reply) is int or type(reply) is bytes and len(reply) <= MOST_PLAIN_BYTES:
                return reply
            return self.interpreter.value_for(reply)
        except Exception as error:
            return self.interpreter.value_for(error)
        finally:
            recycle(&self.words)
            recycle(&self.recording.output)

    cdef object reply_to(self, tuple words):
        cdef Request request
        cdef Bytes* views = <Bytes*>extend(&self.words, len(words) * sizeof(Bytes))
        cdef size_t i
        if not views:
            raise MemoryError
        if not words:
            return CommandError("ERR Please specify at least one argument for this call")
        request.words, request.count, request.size = views, len(words), 0
        for i in range(request.count):
            views[i] = borrow(words[i])
            request.size += views[i].length
        self.client.started_ns, self.recording.position = monotonic_ns(), 0
        prepare(self.client, &request)
        if problem := self.refusal(&request, words):
            return CommandError(f"ERR {problem}")
        execute(self.client, &request)
        if self.recording.output.failed:
            raise MemoryError
        return self.recording.play()

    cdef str refusal(self, const Request* request, tuple words):
        if self.client.started_ns > self.deadline_ns:
            return "the script ran out of time"
        if not request.route:
            return None  # dispatch knows better what to say
        if self.is_read_only and request.route.spreads:
            return "Write commands are not allowed from read-only scripts."
        if not request.route.suits_scripts:
            command = command_of(request.route)
            if command.subcommands and len(words) > 1:
                command = command.subcommands.get(words[1].lower(), command)
            if Flag.NOSCRIPT in command.flags:
                return "This command is not allowed from script"
        return None
