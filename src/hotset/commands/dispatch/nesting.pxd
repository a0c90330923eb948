"""Holds shards across several commands, which then find them held. Meanwhile nothing expires."""

from cpython.pythread cimport PyThread_get_thread_ident

from hotset.commands.dispatch.client cimport NOT_NESTED, WITH_GIL, WITHOUT_GIL, Client
from hotset.engine.base.clock cimport now
from hotset.engine.base.machine cimport pop_lowest_bit
from hotset.engine.base.wheel cimport Time
from hotset.engine.journal.writer cimport set_author
from hotset.engine.shards.transaction cimport TIMED_OUT, Transaction, begin, end
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport ShardSet, StoreView


cdef inline void pin(const Transaction* transaction, Time time) noexcept nogil:
    cdef ShardSet shards = transaction.held
    while shards:
        transaction.store.shards[pop_lowest_bit(&shards)].pinned_at = time


cdef inline bint nest(Client client, ShardSet shards) noexcept nogil:
    """For native commands, whose keys are all in these shards."""
    if not begin(&client.transaction, shards, True):
        return False
    pin(&client.transaction, now(&client.transaction.store.clock))
    client.nesting = WITHOUT_GIL
    return True


cdef inline int nest_with_gil(Client client) except -1:
    """For any commands. Waiting for the GIL with shards held cannot deadlock, since no holder of
    the GIL waits for a shard."""
    cdef StoreView* store = client.transaction.store
    cdef bint has_begun = begin(&client.transaction, store.all_shards, False)
    if not has_begun:
        with nogil:
            has_begun = begin(&client.transaction, store.all_shards, True)
    if not has_begun:
        return check(store, TIMED_OUT)
    pin(&client.transaction, now(&store.clock))
    store.sole_thread = PyThread_get_thread_ident()
    client.nesting = WITH_GIL
    return 0


cdef inline void unnest(Client client) noexcept nogil:
    if client.nesting == WITH_GIL:
        client.transaction.store.sole_thread = 0
        set_author(0)  # a nested command may have begun the tracking
    client.nesting = NOT_NESTED
    pin(&client.transaction, 0)
    end(&client.transaction)
