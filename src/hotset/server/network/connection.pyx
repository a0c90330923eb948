"""Moves bytes between a socket and a session, with one read and one write a turn.

A turn is `run_requests`, then `send_replies`, which ends by choosing what epoll should wait for:

- input, unless the client is parked, has ended, or the server is stopping;
- room for output, while replies are unsent or requests wait for the client to read;
- nothing, while its replies are held for the append log.

With none of these left the connection closes. If the client may still be sending, it first lingers
and discards that input, since closing on unread input would reset its last replies away.

Only the connection's own reactor thread changes it. Other threads read `overdue`.
"""

from libc.errno cimport EAGAIN, EINTR, errno

from hotset.engine.base.buffer cimport append, borrow, bytes_at, consume, contents, discard, size_of
from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.server.network.linux cimport (
    EPOLL_CTL_MOD, EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLRDHUP, MSG_NOSIGNAL,
    SHUT_WR, recv, send, shutdown, watch,
)


cdef enum:
    LINGER_MS = 1000
    ENCRYPTED_AT_ONCE = 256 * 1024
    LARGEST_SPARE = 4 * 1024 * 1024


cdef inline bint is_fatal(ssize_t result) noexcept nogil:
    return result < 0 and errno != EAGAIN and errno != EINTR


cdef inline void give_back(Buffer* output, Workspace* workspace) noexcept nogil:
    if 0 < output.capacity <= LARGEST_SPARE and workspace.spare_count < SPARES:
        workspace.spares[workspace.spare_count] = output[0]
        workspace.spare_count += 1
        output.data = NULL
    discard(output)


cdef ssize_t skip_input(int descriptor) noexcept nogil:
    cdef char unwanted[READ_SIZE]
    return recv(descriptor, unwanted, READ_SIZE, 0)


cdef class Connection:
    def __cinit__(self, socket, Session session not None, tls):
        self.socket = socket
        self.session = session
        self.descriptor = socket.fileno()
        self.interest = EPOLLIN
        self.tls = tls
        self.handshake_since = 0 if tls is None else coarse_monotonic_ms()

    def __dealloc__(self):
        discard(&self.wire)

    def overdue(self, Time request_timeout, idle_timeout):
        """Why the connection should be given up: "request", "unread", "idle", or None."""
        cdef Time now = coarse_monotonic_ms()
        client = self.session.client
        if self.handshake_since and now - self.handshake_since > request_timeout:
            return "idle"
        if self.is_held:
            return None
        if self.lingering:
            is_quiet = now - client.traffic.active_at > LINGER_MS
            return "idle" if is_quiet or now - self.blocked_since > request_timeout else None
        if self.blocked_since and now - self.blocked_since > request_timeout:
            return "unread"
        if self.request_since and now - self.request_since > request_timeout:
            return "request"
        is_waiting = self.parked or client.is_monitor or client.is_subscribed
        if idle_timeout and not is_waiting and now - client.traffic.active_at > idle_timeout:
            return "idle"
        return None

    cdef bint run_requests(self, uint32_t events, Workspace* workspace) noexcept nogil:
        """Run new requests or, with no events, those kept from before. False if it is broken."""
        cdef Buffer* output = &self.session.client.reply.output
        if self.lingering:
            return self.discard_input()
        if self.is_held:  # it is heard again once its replies have gone
            if events & (EPOLLERR | EPOLLHUP):
                return False
            return not events or self.wait_for(0, workspace) != CLOSING
        self.earlier = size_of(output)
        if output.failed or (events & (EPOLLERR | EPOLLHUP) and not self.interest & EPOLLIN):
            return False
        if not output.data and workspace.spare_count:
            workspace.spare_count -= 1
            output[0] = workspace.spares[workspace.spare_count]
        cdef size_t commands = self.session.client.traffic.commands
        cdef bint is_sound = True
        if events & (EPOLLIN | EPOLLERR | EPOLLHUP) and self.interest & EPOLLIN:
            is_sound = self.read(workspace)
            self.has_read_all &= not events & (EPOLLRDHUP | EPOLLERR | EPOLLHUP)
        else:
            self.session.advance(workspace.overlap)
        if self.session.client.traffic.commands != commands:
            self.request_since = 0
        return is_sound and not output.failed

    cdef Need send_replies(self, Workspace* workspace) noexcept nogil:
        """Send what replies the socket will take."""
        cdef Buffer* output = &self.session.client.reply.output
        if self.lingering or self.is_held:
            return NOTHING
        if not self.write(workspace.now):
            return CLOSING
        if not size_of(output):
            give_back(output, workspace)
        if self.wire.capacity > READ_SIZE and not size_of(&self.wire):
            discard(&self.wire)
        return self.plan(workspace)

    cdef bint read(self, Workspace* workspace) noexcept nogil:
        cdef ssize_t length = recv(self.descriptor, workspace.input, READ_SIZE, 0)
        self.has_read_all = 0 < length < READ_SIZE
        if length <= 0:
            self.input_ended = length == 0
            return not is_fatal(length)
        self.session.client.traffic.active_at = workspace.now
        self.blocked_since = 0
        if self.tls is None:
            self.session.receive(bytes_at(workspace.input, length), workspace.overlap)
        elif not self.decrypt(bytes_at(workspace.input, length), workspace):
            return False
        return not (
            self.session.stalled
            and size_of(&self.session.input) > self.session.client.limits.max_unread
        )

    cdef bint decrypt(self, Bytes data, Workspace* workspace) noexcept nogil:
        with gil:
            try:
                text, answer = self.tls.decrypt(data.data[:data.length])
            except MemoryError:
                return False
            append(&self.wire, <const char*>answer, len(answer))
            self.input_ended = self.tls.has_ended
            if self.tls.is_established:
                self.handshake_since = 0
            data = borrow(text)
            with nogil:
                self.session.receive(data, workspace.overlap)
        return True

    cdef void encrypt(self) noexcept nogil:
        """Only a piece, so that replies wait in the output, where their limits apply."""
        cdef Buffer* output = &self.session.client.reply.output
        cdef size_t length = min(size_of(output), <size_t>ENCRYPTED_AT_ONCE)
        with gil:
            try:
                data = self.tls.encrypt(contents(output).data[:length])
                append(&self.wire, <const char*>data, len(data))
            except (MemoryError, OSError):
                self.wire.failed = True
        consume(output, length)

    cdef bint write(self, Time now) noexcept nogil:
        cdef Buffer* output = &self.session.client.reply.output
        if self.tls is not None:
            if size_of(output) and not size_of(&self.wire):
                self.encrypt()
            output = &self.wire
        if output.failed:
            return False
        if not size_of(output):
            return True
        cdef ssize_t length = send(
            self.descriptor, contents(output).data, size_of(output), MSG_NOSIGNAL
        )
        if length > 0:
            consume(output, length)
            self.session.client.traffic.sent += length
            self.session.client.traffic.active_at = now
            self.blocked_since = 0
        return not is_fatal(length)

    cdef Need plan(self, Workspace* workspace) noexcept nogil:
        """Decide what to wait for next."""
        cdef bint has_output = size_of(&self.session.client.reply.output) + size_of(&self.wire) > 0
        cdef bint is_parked = self.session.client.parked is not None
        cdef bint reads = not (
            is_parked or self.input_ended or self.draining or self.session.client.closing
        )
        cdef bint writes = has_output or self.session.stalled
        if not (reads or writes or is_parked):
            return self.finish(workspace)
        if reads and not self.session.stalled and size_of(&self.session.input):
            self.request_since = self.request_since or workspace.now
        else:
            self.request_since = 0
        self.blocked_since = (self.blocked_since or workspace.now) if writes else 0
        cdef uint32_t interest = (EPOLLIN if reads else 0) | (EPOLLOUT if writes else 0)
        if interest == EPOLLIN and self.has_read_all:
            # With nothing left over, an edge is enough, and saves epoll a second look.
            interest |= EPOLLET | EPOLLRDHUP
        if self.wait_for(interest, workspace) == CLOSING:
            return CLOSING
        return PARKING if is_parked and not self.parked else NOTHING

    cdef Need finish(self, Workspace* workspace) noexcept nogil:
        """All replies are sent. Closing on unread input would reset them away, so drain it."""
        if self.tls is not None:
            with gil:
                farewell = self.tls.close()
                send(self.descriptor, <const char*>farewell, len(farewell), MSG_NOSIGNAL)
        cdef bint may_send_more = self.session.has_failed and not self.input_ended
        if not may_send_more and skip_input(self.descriptor) <= 0:
            return CLOSING
        shutdown(self.descriptor, SHUT_WR)
        self.lingering = True
        self.blocked_since = workspace.now
        return self.wait_for(EPOLLIN, workspace)

    cdef bint discard_input(self) noexcept nogil:
        cdef ssize_t length = skip_input(self.descriptor)
        self.session.client.traffic.active_at = coarse_monotonic_ms()
        return length != 0 and not is_fatal(length)

    cdef Need wait_for(self, uint32_t interest, Workspace* workspace) noexcept nogil:
        if interest == self.interest:
            return NOTHING
        self.interest = interest
        if watch(workspace.poller, EPOLL_CTL_MOD, self.descriptor, interest, <void*>self):
            return CLOSING
        return NOTHING
