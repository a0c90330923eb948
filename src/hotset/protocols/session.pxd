from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.request cimport Request
from hotset.engine.base.buffer cimport Buffer, Bytes


cdef enum Outcome:
    INCOMPLETE
    PARSED
    MALFORMED  # the stream cannot be followed any further

cdef struct Parsed:
    Request request  # a parser sets its size, and adds its words to the session's
    const char* problem  # if not NULL, this error is the reply
    int style  # of the reply, for the protocol's own use
    size_t unwanted  # likewise
    bint ends_batch  # what follows cannot be parsed until this has been answered
    size_t first_word


cdef struct Overlap:  # work for the time that prefetching takes; `run` may be NULL
    void (*run)(void* context) noexcept nogil
    void* context


cdef class Session:
    cdef readonly Client client
    cdef Buffer input  # received, and not yet run
    cdef Buffer words  # Bytes, for the batch being parsed
    cdef Buffer unquoted  # the text of words that are not in the input as they stand
    cdef size_t scanned  # how much of an incomplete request has been looked at
    cdef bint stalled  # requests are waiting for the client to read its replies
    cdef size_t most_output  # requests also wait once the output is longer; its transport sets it
    cdef bint is_rationed  # a request runs only if its reply fits in that; likewise
    cdef bint lacks_room  # the next request's reply does not
    cdef bint has_failed
    cdef char problem[160]

    cdef Outcome parse(self, Bytes input, Parsed* parsed) noexcept nogil
    cdef void answer(self, Parsed* parsed) noexcept nogil
    cdef Outcome find_line(self, Bytes input, Bytes* line, Parsed* parsed) noexcept nogil
    cdef Outcome parse_line(self, Bytes input, bint like_shell, Parsed* parsed) noexcept nogil
    cdef Outcome over_limit(
        self, Parsed* parsed, const char* what, const char* setting, size_t limit
    ) noexcept nogil

    cdef void receive(self, Bytes data, Overlap overlap) noexcept nogil
    cdef void advance(self, Overlap overlap) noexcept nogil
    cdef void fail(self, const char* error) noexcept nogil
    cdef inline bint is_running(self) noexcept nogil
    cdef bint has_room_for(self, const Parsed* parsed) noexcept nogil
    cdef size_t run(self, Bytes input, Overlap overlap) noexcept nogil
    cdef inline size_t parse_batch(
        self, Bytes input, Parsed* batch, Outcome* outcome
    ) noexcept nogil
    cdef inline size_t answer_batch(self, Parsed* batch, size_t count, size_t left) noexcept nogil


cdef enum:
    # Until a client has given the password, it cannot make the server hold more than this.
    LONGEST_BEFORE_AUTH = 16 * 1024
