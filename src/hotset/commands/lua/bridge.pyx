# cython: binding=False
"""Runs a script with all shards held, and its commands on a client of their own.

That client borrows the owner's database, transaction and tracking for the length of the script, so
its commands find their shards held, and pass the same checks as any other client's.

Strings and integers pass straight between commands and Lua. The interpreter converts the rest.
"""

from libc.stdint cimport int64_t

from hotset.commands.dispatch.caller cimport Caller, Recording
from hotset.commands.dispatch.client cimport NOT_NESTED, WITH_GIL, Client
from hotset.commands.dispatch.execute cimport execute
from hotset.commands.dispatch.nesting cimport nest_with_gil, unnest
from hotset.commands.dispatch.request cimport Request
from hotset.engine.base.clock cimport monotonic_ns

from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.results import CommandError


cdef enum:
    LONGEST_NS = 1_000_000_000  # a script holds every shard, and a wait for one ends after five
    MOST_PLAIN_BYTES = 1024 * 1024  # more are weighed by the interpreter
    MOST_PLAIN_WORDS = 100  # more would not fit on Lua's stack, and go in a table


cdef bint are_plain(tuple words) except -1:
    cdef size_t size = 0
    for word in words:
        size += len(word)
    return len(words) <= MOST_PLAIN_WORDS and size <= MOST_PLAIN_BYTES


cdef class Bridge:
    """One script at a time uses it, since each holds all shards."""

    cdef Caller caller
    cdef Recording recording
    cdef bint is_read_only
    cdef int64_t deadline_ns
    cdef object interpreter

    def __cinit__(self, Client client not None, interpreter):
        self.recording, self.interpreter = Recording(), interpreter
        peer = Peer(0, "lua", "lua", -1)
        self.caller = Caller(Client(client.dispatcher, peer, client.meter, self.recording))
        self.caller.client.authenticated = True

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
        cdef Client client = self.caller.client
        if is_outermost:
            nest_with_gil(owner)
        try:
            if are_plain(words):
                words = (script, keys, None) + words
            else:
                words = (script, keys, self.interpreter.in_a_table(words))
            self.is_read_only, self.recording.version = is_read_only, 2
            client.db, client.meter, client.tracking = owner.db, owner.meter, owner.tracking
            client.slot, client.stopwatch.histograms = owner.slot, owner.meter.histograms
            client.transaction, client.nesting = owner.transaction, WITH_GIL
            self.deadline_ns = monotonic_ns() + LONGEST_NS
            result = launcher(*words)
            if type(result) is int or type(result) is bytes:
                return result
            return self.interpreter.reply_for(result)
        finally:
            owner.has_written, client.has_written = owner.has_written or client.has_written, False
            owner.has_strict_reply |= client.has_strict_reply
            client.has_strict_reply = False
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

    cdef object reply_to(self, tuple words):
        cdef Request request
        if not words:
            return CommandError("ERR Please specify at least one argument for this call")
        self.caller.begin(&request, words, monotonic_ns())
        problem = self.refusal(&request)
        if problem is None:
            execute(self.caller.client, &request)
        self.caller.end()
        return self.recording.play() if problem is None else CommandError(problem)

    cdef str refusal(self, const Request* request):
        if self.caller.client.stopwatch.started_ns > self.deadline_ns:
            return "ERR the script ran out of time"
        if not request.spec:
            return None  # dispatch knows better what to say
        if self.is_read_only and request.spec.spreads:
            return "ERR Write commands are not allowed from read-only scripts."
        if not request.spec.suits_scripts:
            return "ERR This command is not allowed from script"
        return None
