"""The state of one client, which lasts from one command to the next, and what all clients share."""

from libc.stdint cimport INT64_MAX

from hotset.engine.base.buffer cimport discard, size_of
from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.wheel cimport NEVER


cdef class Limits:
    """What a server allows its clients just now, in a form that is read without the GIL.

    All of its clients share one. Most of it is a copy of the settings.
    """

    def __cinit__(self, settings):
        self.update(settings)

    def update(self, settings):
        self.max_key_size = settings.max_key_size
        self.max_value_size = settings.max_value_size
        self.max_arguments = settings.max_arguments
        self.max_line_size = settings.max_line_size
        self.max_request_size = settings.max_request_size
        self.max_unread = settings.max_unread
        self.max_unread_pushes = min(settings.max_unread_pushes, settings.max_unread)
        self.password = settings.password
        self.default_ttl = NEVER if settings.ttl is None else settings.ttl
        slow = settings.slowlog_log_slower_than
        self.slow_nanoseconds = INT64_MAX if slow < 0 else slow * 1000

    def visible(self, keys):
        """A cluster's node also holds copies of other nodes' keys, which clients do not see."""
        return keys if self.owned is None else self.owned.among(keys)

    def allows_plain_read(self, bytes key):
        """Whether dispatch would neither refuse a read of this key, nor forward it, nor show it."""
        is_special = self.is_loading or self.is_monitored or self.owned is not None
        return not is_special and len(key) <= self.max_key_size

    @property
    def is_in_cluster(self):
        return self.owned is not None

    @property
    def ttl(self):
        return None if self.default_ttl == NEVER else self.default_ttl


cdef class Parked:
    """A request whose reply waits for a coroutine. Its client runs no other meanwhile."""


cdef class Client:
    def __cinit__(self, dispatcher, peer, Meter meter not None, Reply reply not None, dialect=0):
        self.dispatcher, self.limits = dispatcher, <Limits?>dispatcher.limits
        self.peer, self.dialect, self.reply = peer, dialect, reply
        self.db = Database(dispatcher.store)
        self.meter, self.stopwatch.histograms = meter, meter.histograms
        self.authenticated = self.limits.password is None
        self.transaction.store, self.slot = self.db.view, NO_SLOT
        self.traffic.active_at, self.traffic.command_name = coarse_monotonic_ms(), "NULL"

    def __dealloc__(self):
        discard(&self.scratch.keys)
        discard(&self.scratch.handler)
        discard(&self.scratch.prepared)
        discard(&self.scratch.deferred)
        discard(&self.multi.queue)
        discard(&self.multi.watches)
        discard(&self.inbox.messages)

    def select(self, number):
        self.db = Database(self.db.store, number)

    @property
    def queued(self):
        """The number of requests that wait for EXEC, or None outside a transaction."""
        return self.multi.count if self.multi.is_open else None

    @property
    def commands(self):
        return self.traffic.commands

    @property
    def errors(self):
        return self.reply.errors

    @property
    def received(self):
        return self.traffic.received

    @property
    def sent(self):
        return self.traffic.sent

    @property
    def backlog(self):
        return self.traffic.backlog

    @property
    def unread(self):
        return size_of(&self.reply.output) + self.traffic.set_aside

    @property
    def idle_seconds(self):
        return (coarse_monotonic_ms() - self.traffic.active_at) / 1000.0

    @property
    def last_command(self):
        return self.traffic.command_name.decode()
