"""memcached's text protocol. It puts a request's words in the order that the commands declare."""

from libc.stdint cimport INT32_MAX, uint64_t
from libc.string cimport memchr, memcmp, memmove, memset, strlen, strncmp

from hotset.commands.dispatch.caller cimport Caller
from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.native_table cimport MEMCACHED
from hotset.commands.dispatch.reply cimport Reply
from hotset.engine.base.buffer cimport (
    Buffer, Bytes, append, append_text, bytes_at, extend, reserve_bytes,
)
from hotset.engine.base.digits cimport MAX_DIGITS, parse_unsigned, write_unsigned
from hotset.protocols.session cimport (
    INCOMPLETE, LONGEST_BEFORE_AUTH, MALFORMED, PARSED, Outcome, Parsed, Session,
)


cdef enum:  # a request's style
    IS_SILENT = 1
    IS_RETRIEVAL = 2
    IS_TOO_LARGE = 4  # its value is to be skipped
    IS_REFUSED = 8  # likewise, for a request that is wrong in another way
    IS_SKIPPED = 16  # it is a piece of such a value

cdef enum:
    LONGEST_KEY = 250
    BINARY_REQUEST = 0x80
    BINARY_HEADER_SIZE = 24
    BINARY_NOT_SUPPORTED = 0x83

cdef const char* UNKNOWN = "ERROR"
cdef const char* BAD_FORMAT = "ERR bad command line format"

cdef struct Words:
    Bytes* at
    size_t count


cdef inline bint equals(Bytes word, const char* text) noexcept nogil:
    return word.length == strlen(text) and memcmp(word.data, text, word.length) == 0


cdef inline bint is_storage(Bytes verb) noexcept nogil:
    return (
        equals(verb, "set") or equals(verb, "add") or equals(verb, "replace")
        or equals(verb, "append") or equals(verb, "prepend") or equals(verb, "cas")
    )


cdef inline void split_at_spaces(Bytes line, Buffer* words) noexcept nogil:
    cdef const char* end = line.data + line.length
    cdef const char* space
    cdef Bytes word = bytes_at(line.data, 0)
    while word.data < end:
        space = <const char*>memchr(word.data, b" ", end - word.data)
        word.length = (space if space else end) - word.data
        if word.length:
            append(words, &word, sizeof(word))
        word.data += word.length + 1


cdef inline void take_noreply(Words* words, size_t fewest, Parsed* parsed) noexcept nogil:
    if words.count > fewest and equals(words.at[words.count - 1], "noreply"):
        words.count -= 1
        parsed.style |= IS_SILENT


cdef inline const char* check_keys(const Bytes* keys, size_t count) noexcept nogil:
    cdef size_t i
    for i in range(count):
        if keys[i].length > LONGEST_KEY:
            return BAD_FORMAT
    return NULL


cdef const char* arrange(Words* words, Parsed* parsed) noexcept nogil:
    """For a request of one line. Return the problem with it, if any."""
    cdef Bytes verb = words.at[0], exptime
    if equals(verb, "get") or equals(verb, "gets"):
        parsed.style = IS_RETRIEVAL
        return check_keys(words.at + 1, words.count - 1) if words.count > 1 else UNKNOWN
    if (equals(verb, "gat") or equals(verb, "gats")) and words.count > 2:
        parsed.style, exptime = IS_RETRIEVAL, words.at[1]
        memmove(words.at + 1, words.at + 2, (words.count - 2) * sizeof(Bytes))
        words.at[words.count - 1] = exptime
        return check_keys(words.at + 1, words.count - 2)
    if equals(verb, "incr") or equals(verb, "decr") or equals(verb, "touch"):
        take_noreply(words, 3, parsed)
        return check_keys(words.at + 1, 1) if words.count == 3 else UNKNOWN
    if equals(verb, "delete") and 2 <= words.count <= 4:
        take_noreply(words, 2, parsed)
        if words.count == 3 and equals(words.at[2], "0"):  # as old clients send it
            words.count = 2
        return check_keys(words.at + 1, 1) if words.count == 2 else BAD_FORMAT
    if equals(verb, "flush_all") or equals(verb, "verbosity"):
        take_noreply(words, 1, parsed)
        if words.count == 2 or words.count == 1 and equals(verb, "flush_all"):
            return NULL
    if equals(verb, "stats") or equals(verb, "version") or equals(verb, "quit"):
        return NULL
    return UNKNOWN


cdef Outcome refuse_with_value(Bytes length_word, Parsed* parsed) noexcept nogil:
    """The value must not be run as commands. If its end is unknown, so is the next request."""
    cdef uint64_t length = 0
    parsed.problem = UNKNOWN
    if not parse_unsigned(length_word, &length) or length > INT32_MAX:
        parsed.style = 0
        return MALFORMED
    parsed.style |= IS_REFUSED
    parsed.ends_batch, parsed.unwanted = True, length + 2
    return PARSED


cdef class MemcachedSession(Session):
    cdef size_t skipping  # bytes of a refused value that are yet to come
    cdef int last_style

    def __cinit__(self, dispatcher, peer, meter):
        self.client = Client(dispatcher, peer, meter, MemcachedReply(), MEMCACHED)

    cdef Outcome parse(self, Bytes input, Parsed* parsed) noexcept nogil:
        cdef Bytes line
        parsed.style = 0
        if self.skipping:
            parsed.style, parsed.ends_batch = IS_SKIPPED, True
            parsed.request.size = min(self.skipping, input.length)
            return PARSED
        if <unsigned char>input.data[0] == BINARY_REQUEST:
            return self.refuse_binary(input, parsed)
        cdef Outcome outcome = self.find_line(input, &line, parsed)
        if outcome != PARSED:
            return outcome
        split_at_spaces(line, &self.words)
        cdef Words words = Words(
            <Bytes*>self.words.data + parsed.first_word,
            self.words.end // sizeof(Bytes) - parsed.first_word,
        )
        if words.count and is_storage(words.at[0]):
            outcome = self.read_value(input, &words, parsed)
        elif words.count and equals(words.at[0], "ms"):  # the meta protocol's set
            outcome = refuse_with_value(words.at[2] if words.count > 2 else words.at[0], parsed)
        else:
            parsed.problem = arrange(&words, parsed) if words.count else UNKNOWN
        self.words.end = (parsed.first_word + words.count) * sizeof(Bytes)
        return outcome

    cdef Outcome read_value(self, Bytes input, Words* words, Parsed* parsed) noexcept nogil:
        """From `set key flags exptime length` and a block, make `set key value flags exptime`."""
        cdef size_t wanted = 6 if equals(words.at[0], "cas") else 5, start = parsed.request.size
        cdef uint64_t length = 0
        take_noreply(words, wanted, parsed)
        if words.count > wanted:  # most likely for a space in its key
            return refuse_with_value(words.at[words.count - wanted + 4], parsed)
        if words.count < wanted:
            parsed.problem = UNKNOWN
        elif not parse_unsigned(words.at[4], &length) or length > INT32_MAX:
            parsed.problem = BAD_FORMAT
        if parsed.problem:
            return PARSED
        if not self.client.authenticated and length > LONGEST_BEFORE_AUTH:
            parsed.problem = "NOAUTH"
            return MALFORMED
        if length > self.client.limits.max_value_size and self.client.authenticated:
            # As in memcached, a set that fails must not leave the old value to be read.
            words.count = 2 if equals(words.at[0], "set") else 0
            words.at[0] = bytes_at("delete", 6)
            parsed.style |= IS_TOO_LARGE
            parsed.ends_batch, parsed.unwanted = True, length + 2
            return PARSED
        if input.length < start + length + 2:
            return INCOMPLETE
        parsed.request.size = start + length + 2
        memmove(words.at + 3, words.at + 2, 2 * sizeof(Bytes))
        words.at[2] = bytes_at(input.data + start, length)
        if memcmp(input.data + start + length, b"\r\n", 2):
            parsed.problem = "ERR bad data chunk"
        elif not self.client.authenticated and equals(words.at[0], "set"):
            words.at[0], words.at[1], words.count = bytes_at("auth", 4), words.at[2], 2
        else:
            parsed.problem = check_keys(words.at + 1, 1)
        return PARSED

    cdef Outcome refuse_binary(self, Bytes input, Parsed* parsed) noexcept nogil:
        if input.length < 2:
            return INCOMPLETE
        (<MemcachedReply>self.client.reply).binary_opcode = <unsigned char>input.data[1]
        parsed.problem = "BINARY hotset speaks only memcached's text protocol"
        return MALFORMED

    cdef void answer(self, Parsed* parsed) noexcept nogil:
        cdef size_t start = self.client.reply.output.end, errors = self.client.reply.errors
        Session.answer(self, parsed)
        if parsed.style & IS_SKIPPED:
            self.skipping -= parsed.request.size
        elif parsed.style & (IS_TOO_LARGE | IS_REFUSED):
            self.skipping = parsed.unwanted
        if self.client.parked is None:
            self.finish_reply(parsed.style, start, errors)
        self.last_style = parsed.style

    def resume(self, result):
        cdef size_t start = self.client.reply.output.end, errors = self.client.reply.errors
        Session.resume(self, result)
        self.finish_reply(self.last_style, start, errors)

    cdef inline void finish_reply(self, int style, size_t start, size_t errors) noexcept nogil:
        cdef Buffer* output = &self.client.reply.output
        if style & IS_TOO_LARGE:
            output.end = start
            self.client.reply.error("OOM object too large for cache")
        elif style & IS_RETRIEVAL and self.client.reply.errors == errors:
            append_text(output, "END\r\n")
        if style & IS_SILENT:
            output.end = start


def run_item(Client owner not None, list words not None):
    """Run a command that another node has relayed, on the thread of the client that brought it.

    The words must suit their command. Return the reply, and whether it is an error.
    """
    client = Client(owner.dispatcher, owner.peer, owner.meter, MemcachedReply(), MEMCACHED)
    return Caller(client).run_checked(words), client.errors > 0


cdef class MemcachedReply(Reply):
    cdef unsigned binary_opcode

    cdef void status(self, const char* text) noexcept nogil:
        append_text(&self.output, text)
        append_text(&self.output, "\r\n")

    cdef void error(self, const char* text) noexcept nogil:
        self.errors += 1
        if strncmp(text, "BINARY ", 7) == 0:
            self.binary_error(text + 7)
        elif strncmp(text, "NOAUTH", 6) == 0:
            self.status("CLIENT_ERROR unauthenticated")
        elif strncmp(text, "ERR ", 4) == 0:
            append_text(&self.output, "CLIENT_ERROR ")
            self.status(text + 4)
        elif strncmp(text, "OOM the value", 13) == 0:  # clients know it by these words
            self.status("SERVER_ERROR object too large for cache")
        elif strncmp(text, UNKNOWN, 6) == 0:
            self.status(UNKNOWN)
        else:
            append_text(&self.output, "SERVER_ERROR ")
            self.status(text + 4 if strncmp(text, "OOM ", 4) == 0 else text)

    cdef void binary_error(self, const char* text) noexcept nogil:
        """In the one form that such a client can read."""
        cdef unsigned char* header = <unsigned char*>extend(&self.output, BINARY_HEADER_SIZE)
        if header:
            memset(header, 0, BINARY_HEADER_SIZE)
            header[0], header[1] = BINARY_REQUEST + 1, self.binary_opcode
            header[7], header[11] = BINARY_NOT_SUPPORTED, strlen(text)  # status and length
            append_text(&self.output, text)

    cdef inline void number(self, uint64_t number) noexcept nogil:
        cdef char* text = reserve_bytes(&self.output, 1 + MAX_DIGITS)
        if text:
            text[0] = b" "
            self.output.end += 1 + write_unsigned(text + 1, number)

    cdef char* open_string(self, size_t length) noexcept nogil:
        append_text(&self.output, "VALUE ")
        append(&self.output, self.label.key.data, self.label.key.length)
        self.number(self.label.client_flags)
        self.number(length)
        if self.label.version:
            self.number(self.label.version)
        append_text(&self.output, "\r\n")
        return reserve_bytes(&self.output, length + 2)

    cdef void close_string(self, size_t length) noexcept nogil:
        self.output.end += length
        append_text(&self.output, "\r\n")
