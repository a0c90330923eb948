"""The line protocol: one command a line and one reply a line, for netcat and small clients."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp, memmove, strncmp

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport is_word
from hotset.commands.dispatch.reply cimport MAP, Collection, Reply
from hotset.engine.base.buffer cimport Bytes, append, append_text, bytes_at, reserve_bytes
from hotset.engine.base.digits cimport MAX_DIGITS, parse_integer, write_integer
from hotset.protocols.session cimport PARSED, Outcome, Parsed, Session


cdef enum:  # how an integer result is put
    AS_VALUE
    AS_OK_OR_NIL

cdef enum:
    LONGEST_ESCAPE = 4  # \xff

cdef const char* HEX = "0123456789abcdef"


cdef inline const char* usage_unless(bint is_right, const char* usage) noexcept nogil:
    return <const char*>NULL if is_right else usage


cdef const char* check_verb(Bytes verb, size_t arguments) noexcept nogil:
    """The error for a request that is not the line protocol's, or NULL."""
    if is_word(verb, "get"):
        return usage_unless(arguments == 1, "ERR usage: GET key")
    if is_word(verb, "set"):
        return usage_unless(
            2 <= arguments <= 3, "ERR usage: SET key value [ttl_ms]; quote a value that has spaces"
        )
    if is_word(verb, "del"):
        return usage_unless(arguments == 1, "ERR usage: DEL key")
    if is_word(verb, "exists"):
        return usage_unless(arguments == 1, "ERR usage: EXISTS key")
    if is_word(verb, "incr"):
        return usage_unless(arguments == 1, "ERR usage: INCR key")
    if is_word(verb, "mget"):
        return usage_unless(arguments >= 1, "ERR usage: MGET key [key ...]")
    if is_word(verb, "keys"):
        return usage_unless(arguments == 1, "ERR usage: KEYS prefix*")
    if is_word(verb, "stats"):
        return usage_unless(arguments == 0, "ERR usage: STATS")
    if is_word(verb, "ping"):
        return usage_unless(arguments == 0, "ERR usage: PING")
    if is_word(verb, "auth"):
        return usage_unless(arguments == 1, "ERR usage: AUTH password")
    if is_word(verb, "quit"):
        return usage_unless(arguments == 0, "ERR usage: QUIT")
    return "ERR unknown command; use SET, GET, DEL, EXISTS, INCR, MGET, KEYS, STATS, PING or AUTH"


cdef class LineSession(Session):
    def __cinit__(self, dispatcher, peer, meter):
        self.client = Client(dispatcher, peer, meter, LineReply())

    cdef Outcome parse(self, Bytes input, Parsed* parsed) noexcept nogil:
        cdef Outcome outcome = self.parse_line(input, False, parsed)
        cdef size_t count = self.words.end // sizeof(Bytes) - parsed.first_word
        if outcome != PARSED or parsed.problem or not count:
            return outcome
        cdef Bytes* words = <Bytes*>self.words.data + parsed.first_word
        parsed.style = AS_OK_OR_NIL if is_word(words[0], "del") else AS_VALUE
        parsed.problem = check_verb(words[0], count - 1)
        if not parsed.problem and count == 4 and is_word(words[0], "set"):
            parsed.problem = self.expand_ttl(&words[3])
        return PARSED

    cdef const char* expand_ttl(self, Bytes* last_word) noexcept nogil:
        """Turn SET's bare TTL into the PX option."""
        cdef Bytes ttl = last_word[0]
        cdef int64_t milliseconds = 0
        if not parse_integer(ttl, &milliseconds) or milliseconds <= 0:
            return "ERR ttl_ms must be a whole number above zero; quote a value that has spaces"
        last_word[0] = bytes_at("px", 2)
        append(&self.words, &ttl, sizeof(ttl))
        return NULL

    cdef void answer(self, Parsed* parsed) noexcept nogil:
        (<LineReply>self.client.reply).style = parsed.style
        Session.answer(self, parsed)


cdef inline bint is_control(const char* text, size_t i, size_t length) noexcept nogil:
    """Whether a byte is an ASCII control, or half of the UTF-8 for a C1 control."""
    cdef uint8_t byte = text[i]
    if byte == 0xC2:
        return i + 1 < length and 0x80 <= <uint8_t>text[i + 1] < 0xA0
    if 0x80 <= byte < 0xA0:
        return i > 0 and <uint8_t>text[i - 1] == 0xC2
    return byte < 0x20 or byte == 0x7F


cdef inline size_t escape(const char* text, size_t i, size_t length, char* escaped) noexcept nogil:
    """Write a byte as it goes between quotes, and return the length of that."""
    cdef char byte = text[i]
    if byte in b'"\\\n\r\t':
        escaped[0] = b"\\"
        escaped[1] = (
            c"n" if byte == b"\n" else c"r" if byte == b"\r" else c"t" if byte == b"\t" else byte
        )
        return 2
    if is_control(text, i, length):
        escaped[0], escaped[1] = c"\\", c"x"
        escaped[2], escaped[3] = HEX[<uint8_t>byte >> 4], HEX[byte & 15]
        return LONGEST_ESCAPE
    escaped[0] = byte
    return 1


cdef bint needs_quotes(const char* text, size_t length) noexcept nogil:
    cdef size_t i
    for i in range(length):
        if text[i] in b' "' or is_control(text, i, length):
            return True
    return length == 0 or length == 3 and memcmp(text, b"NIL", 3) == 0


cdef class LineReply(Reply):
    cdef int style
    cdef size_t members  # still to come in this line's collection
    cdef bint in_map

    cdef void open_item(self, const char* alone) noexcept nogil:
        if not self.members:
            append_text(&self.output, alone)
        elif self.in_map and self.members % 2:
            append_text(&self.output, "=")
        else:
            append_text(&self.output, " ")

    cdef void close_item(self) noexcept nogil:
        self.members -= self.members > 0
        if not self.members:
            append_text(&self.output, "\n")

    cdef void status(self, const char* text) noexcept nogil:
        self.open_item("")
        append_text(&self.output, text)
        self.close_item()

    cdef void error(self, const char* text) noexcept nogil:
        self.errors += 1
        self.members = 0
        if strncmp(text, "ERR ", 4):
            append_text(&self.output, "ERR ")
        self.status(text)

    cdef void integer(self, int64_t number) noexcept nogil:
        cdef char digits[MAX_DIGITS]
        if self.style == AS_OK_OR_NIL and number:
            self.status("OK")
        elif self.style == AS_OK_OR_NIL:
            self.null()
        else:
            self.string(bytes_at(digits, write_integer(digits, number)))

    cdef void null(self) noexcept nogil:
        self.status("NIL")

    cdef char* open_string(self, size_t length) noexcept nogil:
        self.open_item("VALUE ")
        return reserve_bytes(&self.output, length)

    cdef void close_string(self, size_t length) noexcept nogil:
        if needs_quotes(self.output.data + self.output.end, length):
            self.quote(length)
        else:
            self.output.end += length
        self.close_item()

    cdef void quote(self, size_t length) noexcept nogil:
        """Quote the string that lies just past the output's end, by way of the room after it."""
        cdef char* text = reserve_bytes(&self.output, length * (1 + LONGEST_ESCAPE) + 2)
        if not text:
            return
        cdef char* quoted = text + length
        cdef size_t size = 1, i
        quoted[0] = b'"'
        for i in range(length):
            size += escape(text, i, length, quoted + size)
        quoted[size] = b'"'
        memmove(text, quoted, size + 1)
        self.output.end += size + 1

    cdef void collection(self, Collection kind, size_t length) noexcept nogil:
        if kind == MAP:
            append_text(&self.output, "STATS")
        else:
            append_text(&self.output, "VALUES")
        self.in_map = kind == MAP
        self.members = (length * 2 if kind == MAP else length) + 1
        self.close_item()
