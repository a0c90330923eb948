"""One thread's epoll loop. It takes the GIL only to add, park or drop a connection, for
messages to subscribers, and for TLS.

Other threads never touch its connections. They post to its mailbox, which it empties
between rounds of events, when no event can still point to a connection that goes away.

Within a round, one connection's replies are sent while the next one's entries are on their
way from memory.
"""

import asyncio
import logging
import os
from collections import deque
from functools import partial

from cpython.exc cimport PyErr_SetFromErrno
from cpython.ref cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.stdint cimport int64_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC, itimerspec
from posix.unistd cimport close, read, write

from hotset.commands.services.pushes cimport collect_pushes
from hotset.engine.base.buffer cimport discard
from hotset.engine.base.clock cimport NS_PER_MS, coarse_monotonic_ms
from hotset.engine.base.machine cimport atomic_read
from hotset.engine.journal.reader cimport Reader
from hotset.engine.shards.sweep cimport sweep
from hotset.engine.store.store cimport Store
from hotset.persistence.reply_barrier cimport ReplyBarrier
from hotset.protocols.session cimport Overlap
from hotset.server.network.connection cimport CLOSING, NOTHING, PARKING, Connection, Need, Workspace
from hotset.server.network.linux cimport (
    EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLLIN, TFD_CLOEXEC, TFD_NONBLOCK, epoll_create1,
    epoll_event, epoll_wait, timerfd_create, timerfd_settime, watch,
)

from hotset.commands.dispatch.parking import settle
from hotset.server.network.trimming import trim_heap

log = logging.getLogger("hotset.server")


cdef enum:
    EVENTS_PER_ROUND = 256
    # Entries swept between two rounds, which delays a request by some microseconds.
    SWEEP_STEP = 32
    # The log is asked once no more requests are ready, or after this many rounds. The more
    # writes are in a group, the fewer fsyncs they need.
    ROUNDS_PER_GROUP = 8


cdef int checked(int result) except -1:
    if result < 0:
        PyErr_SetFromErrno(OSError)
    return result


cdef class Reactor:
    cdef Store store
    cdef object notifier
    cdef Reader changes  # the notifier's
    cdef object held  # connections whose replies wait for the log; None without one
    cdef ReplyBarrier barrier
    cdef int rounds_until_asking  # the log to hurry, or zero
    cdef list with_pushes  # connections
    cdef object loop  # where parked commands run
    cdef object on_close
    cdef set connections
    cdef object mailbox
    cdef int doorbell
    cdef int timer
    cdef bint running
    cdef bint sweeping
    cdef unsigned sweep_position
    cdef void* answered  # the connection whose replies are yet to be sent
    cdef Workspace workspace

    def __cinit__(self, Store store not None, notifier, durability, loop, on_close):
        self.workspace.poller = self.doorbell = self.timer = -1
        self.store = store
        self.notifier, self.changes, self.with_pushes = notifier, notifier.reader, []
        if durability:
            self.held = durability.new_holder(partial(self.post, self._release))
            self.barrier = self.held.barrier
        self.loop = loop
        self.on_close = on_close
        self.connections = set()
        self.mailbox = deque()
        self.running = True
        self.workspace.overlap = Overlap(send_last_replies, <void*>self)
        cdef int poller = checked(epoll_create1(EPOLL_CLOEXEC))
        self.workspace.poller = poller
        self.doorbell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self.timer = checked(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK))
        checked(watch(poller, EPOLL_CTL_ADD, self.doorbell, EPOLLIN, &self.doorbell))
        checked(watch(poller, EPOLL_CTL_ADD, self.timer, EPOLLIN, &self.timer))

    def __dealloc__(self):
        close(self.workspace.poller)
        close(self.doorbell)
        close(self.timer)
        for i in range(self.workspace.spare_count):
            discard(&self.workspace.spares[i])

    # For any thread

    def adopt(self, Connection connection not None):
        self.post(self._add, connection)

    def drop(self, Connection connection not None):
        """Close a connection at once."""
        self.post(self._remove, connection)

    def drain(self, Connection connection not None):
        """Close a connection once the requests that have come are answered."""
        self.post(self._start_draining, connection)

    def time_out(self, Connection connection not None, request_timeout, idle_timeout, dict errors):
        """Close a connection if it is still overdue, with the error for that reason, if any."""
        self.post(self._time_out, connection, request_timeout, idle_timeout, errors)

    def note_push(self, Connection connection):
        self.with_pushes.append(connection)
        if len(self.with_pushes) == 1:  # or else a delivery is already on its way
            self.post(self._deliver)

    def trim(self):
        """Return the memory that its thread has freed to the system."""
        self.post(self._trim)

    def stop(self):
        self.post(self._end_loop)

    def sweep_every(self, int64_t milliseconds):
        cdef itimerspec interval
        interval.it_interval.tv_sec = milliseconds // 1000
        interval.it_interval.tv_nsec = milliseconds % 1000 * NS_PER_MS
        interval.it_value = interval.it_interval
        checked(timerfd_settime(self.timer, 0, &interval, NULL))

    def post(self, function, *arguments):
        cdef uint64_t ring = 1
        self.mailbox.append((function, arguments))
        write(self.doorbell, &ring, sizeof(ring))  # keeping the GIL, which pushes rely on

    # For the reactor's own thread

    def run(self):
        while self.running:
            with nogil:
                self.poll_until_mail()
            for _ in range(len(self.mailbox)):  # and no more, or sockets could starve
                function, arguments = self.mailbox.popleft()
                function(*arguments)

    cdef void poll_until_mail(self) noexcept nogil:
        cdef epoll_event events[EVENTS_PER_ROUND]
        cdef bint has_mail = False
        cdef uint64_t rings
        cdef size_t commands
        cdef int patience, count, i
        while not has_mail:
            patience = 0 if self.sweeping or self.rounds_until_asking else -1
            count = epoll_wait(self.workspace.poller, events, EVENTS_PER_ROUND, patience)
            if self.rounds_until_asking:
                self.rounds_until_asking = self.rounds_until_asking - 1 if count else 0
                if not self.rounds_until_asking:
                    self.barrier.ask_soon()
            self.workspace.now = coarse_monotonic_ms()
            commands = 0
            for i in range(count):
                if events[i].data.ptr == &self.doorbell:
                    has_mail = read(self.doorbell, &rings, sizeof(rings)) > 0
                elif events[i].data.ptr == &self.timer:
                    self.sweeping |= read(self.timer, &rings, sizeof(rings)) > 0
                else:
                    commands += self.serve(<Connection>events[i].data.ptr, events[i].events)
            self.flush_answered()
            if self.sweeping:
                # Each command may have made an entry, so the budget grows with the load.
                self.sweeping = sweep(
                    &self.store.view, &self.sweep_position, SWEEP_STEP + commands
                )
                if self.changes.is_behind():  # so that the sweep keeps to its listeners' pace
                    with gil:
                        self.notifier.catch_up()

    cdef inline size_t serve(self, Connection connection, unsigned events) noexcept nogil:
        """Run a connection's requests, and return how many. `flush_answered` must follow."""
        cdef size_t before = connection.session.client.traffic.commands
        cdef bint is_sound = connection.run_requests(events, &self.workspace)
        cdef size_t commands = connection.session.client.traffic.commands - before
        self.flush_answered()
        if self.changes.is_active and commands:
            self.catch_up(connection)
        if connection.session.client.has_written and self.barrier is not None:
            self.hold_for_log(connection)
        if is_sound:
            self.answered = <void*>connection
        else:
            self.attend(connection, CLOSING)
        return commands

    cdef void hold_for_log(self, Connection connection) noexcept nogil:
        cdef uint64_t mark = self.barrier.present_mark()
        cdef bint is_strict = connection.session.client.has_strict_reply
        connection.session.client.has_written = connection.session.client.has_strict_reply = False
        if is_strict or not self.barrier.lets_pass(mark):
            connection.is_held = True
            self.rounds_until_asking = self.rounds_until_asking or ROUNDS_PER_GROUP
            with gil:
                self.held.add(mark, connection, is_strict)

    cdef void catch_up(self, Connection connection) noexcept nogil:
        """So that a client's invalidations come with the replies to its writes."""
        if self.changes.is_behind() or atomic_read(&connection.session.client.inbox.messages.end):
            with gil:
                self.notifier.catch_up()
                collect_pushes(connection.session.client)

    cdef inline void flush_answered(self) noexcept nogil:
        cdef void* connection = self.answered
        self.answered = NULL
        if not connection:
            return
        cdef Need need = (<Connection>connection).send_replies(&self.workspace)
        if need != NOTHING:
            self.attend(<Connection>connection, need)

    cdef void attend(self, Connection borrowed, Need need) noexcept with gil:
        connection = borrowed  # the caller has no reference, and `_remove` drops the others
        if need == PARKING:
            self._park(connection)
        else:
            self._remove(connection)

    def _park(self, Connection connection):
        connection.parked = True
        parked = settle(connection.session.client.parked.coroutine)
        future = asyncio.run_coroutine_threadsafe(parked, self.loop)
        future.add_done_callback(lambda _: self.post(self._resume, connection, future))

    def _remove(self, Connection connection):
        if connection not in self.connections:
            return
        client = connection.session.client
        if client.parked is not None and not connection.parked:
            client.parked.coroutine.close()
        client.closing, client.on_push = True, None
        self.connections.remove(connection)
        watch(self.workspace.poller, EPOLL_CTL_DEL, connection.descriptor, 0, NULL)
        connection.release(&self.workspace)
        self.on_close(connection)
        connection.socket.close()

    def _add(self, Connection connection):
        self.connections.add(connection)
        connection.session.client.on_push = partial(self.note_push, connection)
        connection.account.on_turn = partial(self.post, self._retry, connection)
        if watch(
            self.workspace.poller, EPOLL_CTL_ADD, connection.descriptor, EPOLLIN, <void*>connection
        ):
            self._remove(connection)

    def _resume(self, Connection connection, future):
        if connection in self.connections:
            connection.parked = False
            connection.session.resume(future.result())
            self.give_turn(connection, 0)

    def _retry(self, Connection connection):
        self.give_turn(connection, 0)

    def _trim(self):
        with nogil:
            while self.workspace.spare_count:
                self.workspace.spare_count -= 1
                discard(&self.workspace.spares[self.workspace.spare_count])
        trim_heap()

    def _deliver(self):
        cdef Connection connection
        cdef list ready = []
        noted, self.with_pushes = self.with_pushes, []
        for connection in dict.fromkeys(noted):
            client = connection.session.client
            if client.closing:
                continue
            collect_pushes(client)
            if client.inbox.is_overrun:
                log.warning("closing %s, which is max-unread-pushes behind", client.peer.address)
                self._remove(connection)
            else:
                ready.append(connection)
        self.give_turns(ready)

    def _release(self):
        cdef Connection connection
        cdef list ready = []
        for connection, error in self.held.release():
            if connection not in self.connections:
                continue
            if error:  # its replies would claim too much
                output = &connection.session.client.reply.output
                output.end = output.start + connection.earlier
                text = error.encode(errors="backslashreplace")
                connection.session.fail(text)
            connection.is_held = False
            ready.append(connection)
        if self.held:
            self.rounds_until_asking = ROUNDS_PER_GROUP
        self.give_turns(ready)

    def _start_draining(self, Connection connection):
        self.give_turn(connection, EPOLLIN)
        connection.draining = True
        self.give_turn(connection, 0)

    def _time_out(self, Connection connection, request_timeout, idle_timeout, dict errors):
        reason = connection.overdue(request_timeout, idle_timeout)
        if reason in errors:
            error = f"ERR {errors[reason]}".encode()
            connection.session.fail(error)
            self.give_turn(connection, 0)
        elif reason:
            self._remove(connection)

    def _end_loop(self):
        for connection in list(self.connections):
            self._remove(connection)
        self.running = False

    cdef give_turns(self, list ready):
        cdef PyObject** connections = PySequence_Fast_ITEMS(ready)
        cdef Py_ssize_t count = len(ready), i
        with nogil:
            for i in range(count):
                self.serve(<Connection>connections[i], 0)
            self.flush_answered()

    cdef give_turn(self, Connection connection, unsigned events):
        if connection in self.connections:
            with nogil:
                self.serve(connection, events)
                self.flush_answered()


cdef void send_last_replies(void* reactor) noexcept nogil:
    (<Reactor>reactor).flush_answered()
