"""The benchmark's traffic generator: many connections on one thread, without the GIL.

Each connection sends a pipeline of requests, waits for all of the replies, and sends again.
A request's latency runs from that send to the read that brought its reply.

So that the generator costs less than the server, a request is a copy of a template with the key's
digits filled in, and a reply is parsed only far enough to find its length and its outcome. That
works only for the replies to a plain read or write: a RESP array would be miscounted as errors.
"""

import ssl

from cpython.buffer cimport PyBUF_WRITE
from cpython.exc cimport PyErr_SetFromErrno
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.errno cimport EAGAIN, EINTR, EPIPE, errno
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport strtoll
from libc.string cimport memchr, memcmp, memcpy
from posix.time cimport CLOCK_MONOTONIC
from posix.unistd cimport close

from hotset.engine.base.buffer cimport (
    Buffer, Bytes, borrow, consume, contents, discard, extend, reserve_bytes, size_of,
)
from hotset.engine.base.clock cimport read_ns
from hotset.engine.base.machine cimport folded_product, highest_bit
from hotset.server.network.linux cimport (
    EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_MOD, EPOLLIN, EPOLLOUT, MSG_NOSIGNAL, epoll_create1,
    epoll_event, epoll_wait, recv, send, watch,
)


cdef extern from "<string.h>" nogil:
    const char* memmem(const void* text, size_t length, const void* part, size_t part_length)

cdef enum:
    READ_SIZE = 64 * 1024
    EVENTS = 256
    DIGITS = 12
    TRAILER_LENGTH = 7  # after a value from memcached: CRLF, END and CRLF
    # The histogram has this many bins for each doubling, so a percentile is within 1%.
    BIN_BITS = 7
    BINS = 64 << BIN_BITS

KEY_DIGITS = b"#" * DIGITS  # in a request, this is replaced by the key's number

cdef enum Outcome:
    SUCCESS
    MISS
    ERROR

cdef struct Template:
    Bytes text
    size_t key_at

cdef struct Connection:
    int descriptor
    void* tls  # the socket, if it is an SSLSocket
    bint is_blocked
    size_t awaited
    int64_t sent_at
    Buffer input
    Buffer output

# Returns the length of the first reply, or zero if it has not all come.
ctypedef size_t (*Skipper)(Bytes input, Outcome* outcome) noexcept nogil


cdef inline size_t first_line(Bytes input) noexcept nogil:
    cdef const char* newline = <const char*>memchr(input.data, b"\n", input.length)
    return newline + 1 - input.data if newline else 0


cdef size_t skip_resp(Bytes input, Outcome* outcome) noexcept nogil:
    cdef size_t line = first_line(input)
    if not line or input.data[0] != b"$":
        outcome[0] = SUCCESS if input.data[0] in b"+:" else ERROR
        return line
    cdef int64_t length = strtoll(input.data + 1, NULL, 10)
    outcome[0] = MISS if length < 0 else SUCCESS
    if length < 0:
        return line
    cdef size_t whole = line + length + 2
    return whole if whole <= input.length else 0


cdef size_t skip_line(Bytes input, Outcome* outcome) noexcept nogil:
    outcome[0] = SUCCESS if input.data[0] in b"OV" else MISS if input.data[0] == b"N" else ERROR
    return first_line(input)


cdef size_t skip_memcached(Bytes input, Outcome* outcome) noexcept nogil:
    cdef size_t line = first_line(input), last_word = line
    if not line or input.data[0] != b"V":
        outcome[0] = ERROR
        if line > 4 and input.data[1] == b"T":  # STORED
            outcome[0] = SUCCESS
        elif line > 4 and input.data[1] == b"N":  # END
            outcome[0] = MISS
        return line
    while last_word and input.data[last_word - 1] != b" ":
        last_word -= 1
    cdef size_t whole = line + max(strtoll(input.data + last_word, NULL, 10), 0) + TRAILER_LENGTH
    outcome[0] = SUCCESS
    return whole if whole <= input.length else 0


cdef size_t skip_http(Bytes input, Outcome* outcome) noexcept nogil:
    cdef const char* blank = memmem(input.data, input.length, b"\r\n\r\n", 4)
    if not blank:
        return 0
    cdef size_t head = blank + 4 - input.data
    cdef const char* field = memmem(input.data, head, b"\nContent-Length:", 16)
    cdef size_t whole = head + (max(strtoll(field + 16, NULL, 10), 0) if field else 0)
    outcome[0] = ERROR
    if head > 12 and input.data[9] == b"2":
        outcome[0] = SUCCESS
    elif head > 12 and memcmp(input.data + 9, b"404", 3) == 0:
        outcome[0] = MISS
    return whole if whole <= input.length else 0


cdef inline ssize_t transfer(
    Connection* connection, char* data, size_t length, bint sends
) noexcept nogil:
    """Return the bytes moved, or the error's number, negated."""
    cdef ssize_t moved
    if connection.tls:
        return transfer_with_tls(connection, data, length, sends)
    if sends:
        moved = send(connection.descriptor, data, length, MSG_NOSIGNAL)
    else:
        moved = recv(connection.descriptor, data, length, 0)
    return -errno if moved < 0 else moved


cdef ssize_t transfer_with_tls(
    Connection* connection, char* data, size_t length, bint sends
) noexcept with gil:
    tls = <object>connection.tls
    view = PyMemoryView_FromMemory(data, length, PyBUF_WRITE)
    try:
        return tls.send(view) if sends else tls.recv_into(view)
    except OSError as error:
        is_early = isinstance(error, (ssl.SSLWantReadError, ssl.SSLWantWriteError))
    return -EAGAIN if is_early else -EPIPE


cdef inline size_t bin_of(uint64_t nanoseconds) noexcept nogil:
    cdef unsigned dropped = highest_bit(nanoseconds | (1 << BIN_BITS)) - BIN_BITS
    return (dropped << BIN_BITS) + (nanoseconds >> dropped)


cdef inline uint64_t top_of_bin(size_t number) noexcept nogil:
    cdef unsigned dropped = max(number >> BIN_BITS, <size_t>1) - 1
    return ((number - (dropped << BIN_BITS) + 1) << dropped) - 1


cdef class Traffic:
    """Sends `requests` reads and writes over the sockets, and counts and times the replies."""

    cdef readonly uint64_t completed
    cdef readonly uint64_t reads
    cdef readonly uint64_t misses
    cdef readonly uint64_t errors
    cdef tuple owners  # the objects that the pointers below point into
    cdef Template read_request
    cdef Template write_request
    cdef Skipper skip
    cdef uint64_t unsent
    cdef uint64_t keyspace
    cdef uint64_t read_threshold
    cdef uint64_t counter
    cdef uint64_t random_state
    cdef bint in_order
    cdef size_t pipeline
    cdef int poller
    cdef Connection* connections
    cdef size_t connection_count
    cdef char error_text[256]
    cdef uint64_t histogram[BINS]

    def __cinit__(
        self, sockets, str protocol, bytes read not None, bytes write not None, *,
        uint64_t requests, uint64_t keyspace, double read_ratio, size_t pipeline,
        bint in_order=False, uint64_t seed=0,
    ):
        self.poller = epoll_create1(EPOLL_CLOEXEC)
        self.owners = (tuple(sockets), read, write)
        self.connections = <Connection*>PyMem_Calloc(len(self.owners[0]), sizeof(Connection))
        if self.poller < 0 or not self.connections:
            PyErr_SetFromErrno(OSError)
        self.read_request = Template(borrow(read), read.index(KEY_DIGITS))
        self.write_request = Template(borrow(write), write.index(KEY_DIGITS))
        self.skip = skip_resp
        if protocol == "line":
            self.skip = skip_line
        elif protocol == "memcached":
            self.skip = skip_memcached
        elif protocol == "http":
            self.skip = skip_http
        self.unsent, self.keyspace, self.pipeline = requests, max(keyspace, 1), pipeline
        self.read_threshold = <uint64_t>(read_ratio * 2.0**32)
        self.in_order, self.random_state = in_order, seed
        for connected in self.owners[0]:
            connected.setblocking(False)
            self.add_connection(connected)

    def __dealloc__(self):
        for i in range(self.connection_count):
            discard(&self.connections[i].input)
            discard(&self.connections[i].output)
        PyMem_Free(self.connections)
        close(self.poller)

    cdef add_connection(self, connected):
        cdef int descriptor = connected.fileno()
        cdef Connection* connection = &self.connections[self.connection_count]
        self.connection_count += 1
        connection.descriptor = descriptor
        connection.tls = <void*>connected if isinstance(connected, ssl.SSLSocket) else NULL
        connection.is_blocked = True  # so that its first turn is to send
        if watch(self.poller, EPOLL_CTL_ADD, descriptor, EPOLLIN | EPOLLOUT, connection):
            PyErr_SetFromErrno(OSError)

    @property
    def first_error(self):
        return <bytes>self.error_text

    def percentile(self, double share):
        """The seconds within which this share of the requests were answered."""
        cdef uint64_t seen = 0
        for number in range(BINS):
            seen += self.histogram[number]
            if seen and seen >= share * self.completed:
                return top_of_bin(number) / 1e9
        return 0.0

    def run(self, double seconds, uint64_t until):
        """Work until this many requests are complete, or for about this long."""
        cdef int64_t limit = read_ns(CLOCK_MONOTONIC) + <int64_t>(seconds * 1e9)
        cdef epoll_event events[EVENTS]
        cdef bint all_open = True
        cdef int i
        with nogil:
            while all_open and self.completed < until and read_ns(CLOCK_MONOTONIC) < limit:
                for i in range(epoll_wait(self.poller, events, EVENTS, 50)):
                    all_open &= self.serve(<Connection*>events[i].data.ptr, events[i].events)
        if not all_open:
            raise ConnectionError("the server closed a connection")

    cdef bint serve(self, Connection* connection, uint32_t events) noexcept nogil:
        if events != EPOLLOUT and not self.receive(connection):
            return False
        if not connection.awaited:
            connection.awaited = min(self.pipeline, self.unsent)
            self.unsent -= connection.awaited
            for _ in range(connection.awaited):
                self.add_request(&connection.output)
            connection.sent_at = read_ns(CLOCK_MONOTONIC)
        return not connection.output.failed and self.transmit(connection)

    cdef inline uint64_t random(self) noexcept nogil:
        self.random_state += 0x9E3779B97F4A7C15ULL  # 2**64 over the golden ratio
        return folded_product(self.random_state, self.random_state ^ 0xD6E8FEB86659FD93ULL)

    cdef void add_request(self, Buffer* output) noexcept nogil:
        cdef bint is_read = (self.random() >> 32) < self.read_threshold
        cdef Template* request = &self.read_request if is_read else &self.write_request
        cdef uint64_t key = (self.counter if self.in_order else self.random()) % self.keyspace
        cdef char* text = extend(output, request.text.length)
        cdef size_t place
        self.counter += 1
        self.reads += is_read
        if text:
            memcpy(text, request.text.data, request.text.length)
            for place in range(DIGITS):
                text[request.key_at + DIGITS - 1 - place] = c"0" + key % 10
                key //= 10

    cdef bint transmit(self, Connection* connection) noexcept nogil:
        cdef Bytes output = contents(&connection.output)
        cdef ssize_t sent = 0
        cdef uint32_t events
        if output.length:
            sent = transfer(connection, <char*>output.data, output.length, True)
        if sent < 0 and -sent not in (EAGAIN, EINTR):
            return False
        consume(&connection.output, max(sent, 0))
        if connection.is_blocked != (size_of(&connection.output) > 0):
            connection.is_blocked = not connection.is_blocked
            events = (EPOLLIN | EPOLLOUT) if connection.is_blocked else EPOLLIN
            watch(self.poller, EPOLL_CTL_MOD, connection.descriptor, events, connection)
        return True

    cdef bint receive(self, Connection* connection) noexcept nogil:
        cdef char* room = reserve_bytes(&connection.input, READ_SIZE)
        cdef ssize_t length = transfer(connection, room, READ_SIZE, False) if room else 0
        if length <= 0:
            return -length in (EAGAIN, EINTR)
        connection.input.end += length
        cdef size_t latency = bin_of(read_ns(CLOCK_MONOTONIC) - connection.sent_at), size
        cdef Bytes input = contents(&connection.input)
        cdef Outcome outcome = SUCCESS
        while input.length and connection.awaited:
            size = self.skip(input, &outcome)
            if not size:
                break
            if outcome == ERROR and not self.errors:
                memcpy(self.error_text, input.data, min(size, sizeof(self.error_text) - 1))
            self.errors += outcome == ERROR
            self.misses += outcome == MISS
            self.completed += 1
            self.histogram[latency] += 1
            connection.awaited -= 1
            input = Bytes(input.data + size, input.length - size)
        consume(&connection.input, size_of(&connection.input) - input.length)
        return True
