"""A cache without values, which runs the engine's own table, policies and wheel on key hashes.

After a real miss, a program fills the key with a write. A model that had the key would have
needed no such write, so there it is not one more use. A row's note says that a fill may come.
"""

from libc.stdint cimport INT64_MAX, SIZE_MAX

from hotset.engine.base.lists cimport NO_HANDLE
from hotset.engine.base.wheel cimport NEVER, change_deadline, next_due
from hotset.engine.local_table cimport (
    add_row, add_timers, deadline_at, first_position, free_table, next_position, pick_row,
    remove_row, reserve_row, reset_table, row_of, set_size,
)
from hotset.engine.policies.interface cimport on_hit

from hotset.engine.policies import POLICIES


cdef enum:
    SEARCH_BUDGET = 256  # timers to look through for a due one before evicting


cdef class Model:
    def __cinit__(self, policy, max_entries, max_bytes):
        self.entry_limit = min(max_entries or SIZE_MAX, SIZE_MAX)
        self.size_limit = min(max_bytes or INT64_MAX, INT64_MAX)
        reset_table(&self.table, POLICIES.index(policy), True)

    def __dealloc__(self):
        free_table(&self.table)

    cdef int empty(self) except -1:
        return reset_table(&self.table, self.table.policy.kind, True)

    cdef bint read(self, const Access* access, bint may_be_filled) noexcept:
        """Return whether it is a hit."""
        cdef Handle handle = self.find(access)
        if handle:
            on_hit(&self.table.policy, handle)
            row_of(&self.table, handle).note = may_be_filled
        return handle != NO_HANDLE

    cdef int fill(self, const Access* access, bint may_be_filled) except -1:
        """Add a key that is absent."""
        if access.size > self.size_limit:
            return 0
        if access.deadline != NEVER and not self.table.timers:
            add_timers(&self.table)
        while (
            self.table.count >= self.entry_limit
            or self.table.total_size > self.size_limit - access.size
        ):
            self.evict(access.now, NO_HANDLE)
        reserve_row(&self.table, self.entry_limit)
        cdef Handle handle = add_row(&self.table, access.hashed, access.deadline, access.size)
        row_of(&self.table, handle).note = may_be_filled
        return 0

    cdef int write(self, const Access* access) except -1:
        cdef Handle handle = self.find(access)
        if not handle:
            return self.fill(access, False)
        if access.size > self.size_limit:
            remove_row(&self.table, handle)
            return 0
        if access.deadline != NEVER and not self.table.timers:
            add_timers(&self.table)
        if not row_of(&self.table, handle).note:
            on_hit(&self.table.policy, handle)
        row_of(&self.table, handle).note = False
        if self.table.timers:
            change_deadline(&self.table.wheel, handle, access.deadline)
        set_size(&self.table, handle, access.size)
        while self.table.total_size > self.size_limit:
            self.evict(access.now, handle)
        return 0

    cdef void delete(self, const Access* access) noexcept:
        cdef Handle handle = self.find(access)
        if handle:
            remove_row(&self.table, handle)

    cdef void shrink_to_fit(self, Time now) noexcept:
        while self.table.count > self.entry_limit or self.table.total_size > self.size_limit:
            self.evict(now, NO_HANDLE)

    cdef bint expire_one(self, Time now) noexcept:
        cdef int64_t budget = SEARCH_BUDGET
        cdef Handle due = next_due(&self.table.wheel, now, &budget) if self.table.timers else 0
        if due:
            remove_row(&self.table, due)
        return due != NO_HANDLE

    cdef inline Handle find(self, const Access* access) noexcept:
        cdef size_t position = first_position(&self.table, access.hashed)
        cdef Handle handle = self.table.index[position]
        while handle and row_of(&self.table, handle).hashed != access.hashed:
            position = next_position(&self.table, position)
            handle = self.table.index[position]
        if handle and deadline_at(&self.table, handle) <= access.now:
            remove_row(&self.table, handle)
            return NO_HANDLE
        return handle

    cdef inline void evict(self, Time now, Handle exempt) noexcept:
        if (exempt and deadline_at(&self.table, exempt) <= now) or not self.expire_one(now):
            remove_row(&self.table, pick_row(&self.table, exempt))
