"""The Redis protocol, RESP2 and RESP3, with inline commands."""

from libc.stdint cimport int64_t
from libc.stdio cimport snprintf
from libc.string cimport memcmp, memcpy, strlen

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.reply cimport MAP, Collection, Reply
from hotset.engine.base.buffer cimport Bytes, append, append_text, extend, reserve_bytes
from hotset.engine.base.digits cimport MAX_DIGITS, write_integer
from hotset.protocols.session cimport (
    INCOMPLETE, LONGEST_BEFORE_AUTH, MALFORMED, PARSED, Outcome, Parsed, Session,
)


cdef enum:
    LONGEST_HEADER = 1 + MAX_DIGITS + 2
    LONGEST_LENGTH = 18  # digits, so that it cannot overflow
    SHORT_LENGTH = 4  # digits
    FEW_WORDS = 64

cdef const char* MARKS = "*~%>"  # by Collection


cdef inline Outcome read_length(Bytes input, size_t* position, int64_t* length) noexcept nogil:
    """Read the number and CRLF that follow a * or a $, and move past them."""
    cdef size_t start = position[0] + 1
    cdef bint negative = start < input.length and input.data[start] == b"-"
    cdef size_t first = start + negative, i = first
    cdef int64_t number = 0
    while i < input.length and b"0" <= input.data[i] <= b"9":
        if i - first == LONGEST_LENGTH or i > first and not number:
            return MALFORMED
        number = number * 10 + (input.data[i] - c"0")
        i += 1
    if i == input.length:
        return INCOMPLETE
    if i == first or input.data[i] != b"\r":
        return MALFORMED
    if i + 1 == input.length:
        return INCOMPLETE
    position[0] = i + 2
    length[0] = -number if negative else number
    return PARSED if input.data[i + 1] == b"\n" else MALFORMED


cdef inline const char* read_short_length(
    const char* text, const char* end, char mark, size_t* length
) noexcept nogil:
    """Return where it ends, or NULL to leave it to `read_length`."""
    if end - text < 1 + SHORT_LENGTH + 2 or text[0] != mark or not b"1" <= text[1] <= b"9":
        return NULL
    cdef size_t i
    length[0] = text[1] - c"0"
    for i in range(2, 2 + SHORT_LENGTH):
        if memcmp(text + i, b"\r\n", 2) == 0:
            return text + i + 2
        if not b"0" <= text[i] <= b"9":
            break
        length[0] = length[0] * 10 + (text[i] - c"0")
    return NULL


cdef inline Outcome malformed(Parsed* parsed, const char* problem) noexcept nogil:
    parsed.problem = problem
    return MALFORMED


cdef class RespSession(Session):
    cdef int64_t missing  # words of an incomplete request that lie past `scanned`

    def __cinit__(self, dispatcher, peer, meter):
        self.client = Client(dispatcher, peer, meter, RespReply())

    cdef Outcome parse(self, Bytes input, Parsed* parsed) noexcept nogil:
        if not self.scanned and self.read_usual(input, parsed):
            return PARSED
        return self.read_any(input, parsed)

    cdef inline bint read_usual(self, Bytes input, Parsed* parsed) noexcept nogil:
        """A request that is small, well formed and all here needs few checks."""
        cdef const char* end = input.data + min(input.length, <size_t>LONGEST_BEFORE_AUTH)
        cdef size_t count = 0, length = 0, i
        cdef const char* text = read_short_length(input.data, end, b"*", &count)
        if not text or count > min(<size_t>FEW_WORDS, self.client.limits.max_arguments):
            return False
        cdef Bytes* words = <Bytes*>reserve_bytes(&self.words, count * sizeof(Bytes))
        if not words:
            return False
        for i in range(count):
            text = read_short_length(text, end, b"$", &length)
            if not text or <size_t>(end - text) < length + 2 or memcmp(text + length, b"\r\n", 2):
                return False
            words[i] = Bytes(text, length)
            text += length + 2
        self.words.end += count * sizeof(Bytes)
        parsed.request.size = text - input.data
        return True

    cdef Outcome read_any(self, Bytes input, Parsed* parsed) noexcept nogil:
        cdef Outcome outcome
        if input.data[0] != b"*":
            outcome = self.parse_line(input, True, parsed)
            return MALFORMED if parsed.problem else outcome
        if self.scanned:
            # Go on from where the last attempt stopped, or a long request would be read
            # over again for each piece of it. Its words are collected once it is all here.
            outcome = self.read_words(input, self.scanned, self.missing, parsed)
            if outcome != PARSED:
                return outcome
            self.words.end = parsed.first_word * sizeof(Bytes)
        return self.read_array(input, parsed)

    cdef inline Outcome read_array(self, Bytes input, Parsed* parsed) noexcept nogil:
        cdef size_t position = 0
        cdef int64_t count = 0
        cdef Outcome outcome = read_length(input, &position, &count)
        if outcome == MALFORMED:
            return malformed(parsed, "ERR Protocol error: invalid multibulk length")
        if outcome == INCOMPLETE:
            return INCOMPLETE
        if count > <int64_t>self.client.limits.max_arguments:
            return self.over_limit(
                parsed,
                "invalid multibulk length: the number of arguments",
                "max-arguments",
                self.client.limits.max_arguments,
            )
        return self.read_words(input, position, count, parsed)

    cdef inline Outcome read_words(
        self, Bytes input, size_t position, int64_t count, Parsed* parsed
    ) noexcept nogil:
        cdef Outcome outcome
        while count > 0:
            outcome = self.read_word(input, &position, parsed)
            if outcome != PARSED:
                self.scanned, self.missing = position, count
                return outcome
            count -= 1
        self.scanned = 0
        parsed.request.size = position
        return PARSED

    cdef inline Outcome read_word(
        self, Bytes input, size_t* position, Parsed* parsed
    ) noexcept nogil:
        cdef size_t start = position[0]
        cdef int64_t length = 0
        if start == input.length:
            return INCOMPLETE
        if input.data[start] != b"$":
            return self.not_a_word(input.data[start], parsed)
        cdef Outcome outcome = read_length(input, &start, &length)
        if outcome == MALFORMED or length < 0:
            return malformed(parsed, "ERR Protocol error: invalid bulk length")
        if outcome == INCOMPLETE:
            return INCOMPLETE
        cdef size_t end = start + length + 2
        if end > LONGEST_BEFORE_AUTH and self.check_size(length, end, parsed) == MALFORMED:
            return MALFORMED
        if end > input.length:
            return INCOMPLETE
        if input.data[end - 2] != b"\r" or input.data[end - 1] != b"\n":
            return malformed(parsed, "ERR Protocol error: invalid CRLF in request")
        cdef Bytes word = Bytes(input.data + start, length)
        append(&self.words, &word, sizeof(word))
        position[0] = end
        return PARSED

    cdef Outcome check_size(self, size_t length, size_t total, Parsed* parsed) noexcept nogil:
        """Refuse by the declared length, before the bytes come."""
        if not self.client.authenticated:
            return malformed(parsed, "ERR Protocol error: unauthenticated bulk length")
        if length > max(self.client.limits.max_value_size, self.client.limits.max_key_size):
            return self.over_limit(
                parsed,
                "invalid bulk length: the value",
                "max-value-size",
                self.client.limits.max_value_size,
            )
        if total > self.client.limits.max_request_size:
            return self.over_limit(
                parsed, "the request", "max-request-size", self.client.limits.max_request_size
            )
        return PARSED

    cdef Outcome not_a_word(self, char found, Parsed* parsed) noexcept nogil:
        snprintf(
            self.problem, sizeof(self.problem), "ERR Protocol error: expected '$', got '%c'",
            found if b" " <= found <= b"~" else c" ",
        )
        return malformed(parsed, self.problem)


cdef class RespReply(Reply):
    def __cinit__(self):
        self.version = 2

    cdef inline char* header(self, char kind, int64_t number, size_t following) noexcept nogil:
        """Write a type and a number, leaving room for more. Return where that is, or NULL."""
        cdef char* text = reserve_bytes(&self.output, LONGEST_HEADER + following)
        if not text:
            return NULL
        text[0] = kind
        cdef size_t length = 1 + write_integer(text + 1, number)
        text[length], text[length + 1] = c"\r", c"\n"
        self.output.end += length + 2
        return text + length + 2

    cdef inline void line(self, char kind, const char* text) noexcept nogil:
        cdef size_t length = strlen(text)
        cdef char* line = extend(&self.output, length + 3)
        if line:
            line[0] = kind
            memcpy(line + 1, text, length)
            memcpy(line + 1 + length, b"\r\n", 2)

    cdef void status(self, const char* text) noexcept nogil:
        self.line(b"+", text)

    cdef void error(self, const char* text) noexcept nogil:
        self.errors += 1
        self.line(b"-", text)

    cdef void integer(self, int64_t number) noexcept nogil:
        self.header(b":", number, 0)

    cdef void null(self) noexcept nogil:
        if self.version == 3:
            append_text(&self.output, "_\r\n")
        else:
            append_text(&self.output, "$-1\r\n")

    cdef char* open_string(self, size_t length) noexcept nogil:
        return self.header(b"$", length, length + 2)

    cdef void close_string(self, size_t length) noexcept nogil:
        self.output.end += length
        append(&self.output, b"\r\n", 2)

    cdef void string(self, Bytes data) noexcept nogil:
        cdef char* text = self.header(b"$", data.length, data.length + 2)
        if text:
            memcpy(text, data.data, data.length)
            memcpy(text + data.length, b"\r\n", 2)
            self.output.end += data.length + 2

    cdef void collection(self, Collection kind, size_t length) noexcept nogil:
        if self.version == 3:
            self.header(MARKS[<int>kind], length, 0)
        else:
            self.header(b"*", length * 2 if kind == MAP else length, 0)

    cdef void null_collection(self) noexcept nogil:
        if self.version == 3:
            self.null()
        else:
            append_text(&self.output, "*-1\r\n")

    cdef void decimal(self, const char* text) noexcept nogil:
        if self.version == 3:
            self.line(b",", text)
        else:
            Reply.decimal(self, text)

    cdef void boolean(self, bint truth) noexcept nogil:
        if self.version == 3:
            append(&self.output, <const char*>"#t\r\n" if truth else <const char*>"#f\r\n", 4)
        else:
            self.integer(truth)

    cdef void verbatim(self, Bytes text) noexcept nogil:
        if self.version != 3:
            self.string(text)
            return
        self.header(b"=", text.length + 4, 0)
        append_text(&self.output, "txt:")
        append(&self.output, text.data, text.length)
        append_text(&self.output, "\r\n")
