"""Moves bytes between a socket and a session, with one read and one write a turn.

A turn is `run_requests`, then `send_replies`, which ends by choosing what epoll should wait for:

- input, unless the client is parked, has ended or waits for the budget, or the server is stopping;
- room for output, while replies are unsent or requests wait for the client to read;
- nothing, while its replies are held for the append log.

With none of these left the connection closes. If the client may still be sending, it first lingers
and discards that input, since closing on unread input would reset its last replies away.

A long output is set aside as a shared reply, which is sent before whatever is written after it.

Only the connection's own reactor thread changes it. Other threads read `overdue`.
"""

from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport SIZE_MAX

from hotset.engine.base.buffer cimport append, borrow, bytes_at, consume, contents, discard, size_of
from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.machine cimport unlocked_read
from hotset.server.network.budget cimport ALLOWANCE, Budget, room_in
from hotset.server.network.linux cimport (
    EPOLL_CTL_MOD, EPOLLERR, EPOLLET, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLRDHUP, MSG_NOSIGNAL,
    SHUT_WR, recv, send, shutdown, watch,
)


cdef enum:
    LINGER_MS = 1000
    ENCRYPTED_AT_ONCE = 256 * 1024
    LARGEST_SPARE = 4 * 1024 * 1024
    SHORTEST_SHARED = 512 * 1024  # a socket takes most shorter replies at once


cdef inline bint is_fatal(ssize_t result) noexcept nogil:
    return result < 0 and errno != EAGAIN and errno != EINTR


cdef inline void give_back(Buffer* output, Workspace* workspace) noexcept nogil:
    if 0 < output.capacity <= LARGEST_SPARE and workspace.spare_count < SPARES:
        workspace.spares[workspace.spare_count] = output[0]
        workspace.spare_count += 1
        output.data = NULL
    discard(output)


cdef void shrink(Buffer* buffer) noexcept nogil:
    """Move the few bytes that are left in a large buffer to a small one."""
    cdef Buffer small = Buffer(NULL, 0, 0, 0, False)
    if buffer.capacity > 2 * ALLOWANCE and not buffer.failed:
        if size_of(buffer):
            append(&small, contents(buffer).data, size_of(buffer))
        discard(buffer)
        buffer[0] = small


cdef ssize_t skip_input(int descriptor) noexcept nogil:
    cdef char unwanted[READ_SIZE]
    return recv(descriptor, unwanted, READ_SIZE, 0)


cdef class Connection:
    def __cinit__(self, socket, Session session not None, tls, Budget budget):
        self.socket = socket
        self.session = session
        self.account = Account(budget)
        self.descriptor = socket.fileno()
        self.interest = EPOLLIN
        self.tls = tls
        self.handshake_since = 0 if tls is None else coarse_monotonic_ms()

    def __dealloc__(self):
        discard(&self.wire)

    def overdue(self, Time request_timeout, idle_timeout):
        """Why the connection should be given up, or None.

        - "request": the client has not finished sending one.
        - "room": the budget has had none for its request.
        - "unread": the client does not read its replies.
        - "stalled": the client is silent, and holds memory that others wait for.
        - "idle": the client has nothing to say.
        """
        cdef Time now = coarse_monotonic_ms()
        client = self.session.client
        if self.handshake_since and now - self.handshake_since > request_timeout:
            return "idle"
        if self.is_held:
            return None
        if self.account.is_waiting:
            return "room" if self.account.has_waited_too_long(request_timeout) else None
        if self.lingering:
            is_quiet = now - client.traffic.active_at > LINGER_MS
            return "idle" if is_quiet or now - self.blocked_since > request_timeout else None
        if self.blocked_since and now - self.blocked_since > request_timeout:
            return "unread"
        if self.request_since and now - self.request_since > request_timeout:
            return "request"
        # It may be in unread replies, in half a request or in a transaction that is left open.
        holds_memory = (self.account.charged or self.shared != NULL) and not self.parked
        silent_ms = now - client.traffic.active_at
        if holds_memory and self.account.is_in_the_way(silent_ms, request_timeout):
            return "stalled"
        is_waiting = self.parked or client.is_monitor or client.is_subscribed
        if idle_timeout and not is_waiting and silent_ms > idle_timeout:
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
        cdef bint has_input = events & (EPOLLIN | EPOLLERR | EPOLLHUP) and self.interest & EPOLLIN
        self.ration()
        if has_input and self.session.is_rationed and self.held() >= ALLOWANCE:
            self.lacks_room, self.has_read_all, has_input = True, False, False
        if has_input:
            is_sound = self.read(workspace)
            self.has_read_all &= not events & (EPOLLRDHUP | EPOLLERR | EPOLLHUP)
        else:
            self.session.advance(workspace.overlap)
        if self.session.client.traffic.commands != commands:
            self.request_since = 0
        if size_of(output) > ALLOWANCE:  # at once, since others run before it is sent
            self.account.charge(self.memory())
        return is_sound and not output.failed

    cdef Need send_replies(self, Workspace* workspace) noexcept nogil:
        """Send what replies the socket will take."""
        cdef Buffer* output = &self.session.client.reply.output
        if self.lingering or self.is_held:
            return NOTHING
        if size_of(output) >= SHORTEST_SHARED:
            self.share_output(workspace)
        if not self.write(workspace):
            return CLOSING
        if not size_of(output):
            give_back(output, workspace)
        if self.wire.capacity > READ_SIZE and not size_of(&self.wire):
            discard(&self.wire)
        if self.account.is_involved or self.session.is_rationed or self.held() >= ALLOWANCE:
            self.settle()
        return self.plan(workspace)

    cdef inline void ration(self) noexcept nogil:
        """Tell the session what the budget leaves it for this turn."""
        cdef size_t room = room_in(self.account.budget)
        if unlocked_read(&self.account.has_overdraft):
            self.session.is_rationed, self.session.most_output = False, SIZE_MAX
        else:
            self.session.is_rationed, self.session.most_output = room == 0, ALLOWANCE + room

    cdef inline size_t held(self) noexcept nogil:
        """The bytes of its own requests and replies."""
        return (
            size_of(&self.session.input)
            + size_of(&self.session.client.multi.queue)
            + size_of(&self.session.client.reply.output)
            + size_of(&self.wire)
        )

    cdef size_t memory(self) noexcept nogil:
        """What the buffers that hold those bytes take."""
        return (
            self.session.input.capacity
            + self.session.client.multi.queue.capacity
            + self.session.client.reply.output.capacity
            + self.wire.capacity
        )

    cdef void settle(self) noexcept nogil:
        """Bring its account up to date, which may put it in the budget's queue or take it out."""
        cdef bint is_small = self.held() < ALLOWANCE
        if is_small and self.account.charged:  # it will not be charged for them any more
            shrink(&self.session.input)
            shrink(&self.session.client.reply.output)
        if is_small or not self.session.is_rationed or self.session.client.closing:
            self.lacks_room = False
        self.account.note_requests(self.session.client.traffic.commands)
        self.account.settle(
            0 if is_small else self.memory(),
            self.shared.text.capacity if self.shared and self.has_added_shared else 0,
            self.lacks_room or self.session.lacks_room,
        )

    cdef void release(self, Workspace* workspace) noexcept nogil:
        """Give all of its memory back, as it closes."""
        if self.shared:
            self.take_unsent(self.session.client.traffic.set_aside, workspace)
        discard(&self.session.input)
        discard(&self.session.client.reply.output)
        discard(&self.wire)
        with gil:
            self.account.close()

    cdef void share_output(self, Workspace* workspace) noexcept nogil:
        cdef Buffer* output = &self.session.client.reply.output
        cdef size_t length = size_of(output)
        # Unread messages are counted in the output, and would escape their limit.
        if self.shared or output.failed or self.session.client.inbox.unread > ALLOWANCE:
            return
        self.shared = self.account.budget.share(output, &self.has_added_shared)
        self.session.client.traffic.set_aside = length if self.shared else 0

    cdef inline Bytes unsent(self) noexcept nogil:
        """The replies that are to go next."""
        cdef size_t length = self.session.client.traffic.set_aside
        if self.shared:
            return bytes_at(self.shared.text.data + self.shared.text.end - length, length)
        return contents(&self.session.client.reply.output)

    cdef inline void take_unsent(self, size_t length, Workspace* workspace) noexcept nogil:
        cdef Buffer memory
        if not self.shared:
            consume(&self.session.client.reply.output, length)
            return
        self.session.client.traffic.set_aside -= length
        if not self.session.client.traffic.set_aside:
            memory = self.account.budget.unshare(self.shared)
            self.shared = NULL
            give_back(&memory, workspace)

    cdef inline bint read(self, Workspace* workspace) noexcept nogil:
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

    cdef void encrypt(self, Workspace* workspace) noexcept nogil:
        """Only a piece, so that replies wait in the output, where their limits apply."""
        cdef Bytes text = self.unsent()
        cdef size_t most = ALLOWANCE // 2 if self.session.is_rationed else ENCRYPTED_AT_ONCE
        cdef size_t length = min(text.length, most)
        with gil:
            try:
                data = self.tls.encrypt(text.data[:length])
                append(&self.wire, <const char*>data, len(data))
            except (MemoryError, OSError):
                self.wire.failed = True
        self.take_unsent(length, workspace)

    cdef inline bint write(self, Workspace* workspace) noexcept nogil:
        cdef Bytes data = self.unsent()
        if self.tls is not None:
            if data.length and not size_of(&self.wire):
                self.encrypt(workspace)
            data = contents(&self.wire)
        if self.wire.failed or self.session.client.reply.output.failed:
            return False
        if not data.length:
            return True
        cdef ssize_t length = send(self.descriptor, data.data, data.length, MSG_NOSIGNAL)
        if length > 0:
            if self.tls is None:
                self.take_unsent(length, workspace)
            else:
                consume(&self.wire, length)
            self.session.client.traffic.sent += length
            self.session.client.traffic.active_at = workspace.now
            self.blocked_since = 0
        return not is_fatal(length)

    cdef inline Need plan(self, Workspace* workspace) noexcept nogil:
        """Decide what to wait for next."""
        cdef bint has_output = self.unsent().length + size_of(&self.wire) > 0
        cdef bint is_waiting = self.account.is_waiting
        cdef bint is_parked = self.session.client.parked is not None
        cdef bint reads = not (
            is_parked
            or is_waiting
            or self.input_ended
            or self.draining
            or self.session.client.closing
        )
        cdef inline bint writes = has_output or self.session.stalled
        if not (reads or writes or is_parked or is_waiting):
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
