"""The state of one client, which lasts from one command to the next."""

from libc.stdint cimport INT64_MAX

from hotset.engine.base.buffer cimport discard, size_of
from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.wheel cimport NEVER


cdef class Limits:
    """The settings that are read without the GIL. All of a server's clients share one."""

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
        self.default_ttl = NEVER if settings.ttl is None else settings.ttl
        slow = settings.slowlog_log_slower_than
        self.slow_nanoseconds = INT64_MAX if slow < 0 else slow * 1000

    def visible(self, keys):
        """A cluster's node also holds copies of other nodes' keys, which clients do not see."""
        return keys if self.owned is None else self.owned.among(keys)

    @property
    def ttl(self):
        return None if self.default_ttl == NEVER else self.default_ttl


cdef class Client:
    def __cinit__(self, host, peer, Meter meter not None, Reply reply not None, dialect=0):
        self.dialect = dialect
        self.slot = NO_SLOT
        self.meter = meter
        self.host = host
        self.peer = peer
        self.limits = <Limits?>host.limits
        self.reply = reply
        self.authenticated = host.password is None
        self.active_at = coarse_monotonic_ms()
        self.command_name = "NULL"
        self.db = Database(host.store)
        self.transaction.store = self.db.view

    def __dealloc__(self):
        discard(&self.input)
        discard(&self.keys)
        discard(&self.scratch)
        discard(&self.prepared)
        discard(&self.deferred)
        discard(&self.queue)
        discard(&self.watches)
        discard(&self.inbox)

    def select(self, number):
        self.db = Database(self.db.store, number)

    @property
    def idle_seconds(self):
        return (coarse_monotonic_ms() - self.active_at) / 1000.0

    @property
    def last_command(self):
        return self.command_name.decode()

    @property
    def errors(self):
        return self.reply.errors

    @property
    def unread(self):
        return size_of(&self.reply.output)

    @property
    def backlog(self):
        return size_of(&self.input)
