"""A cache's table in this process's own memory: numbered rows, an index, a policy and a wheel.

An entry is one row, and its handle is the row's number, so handles stay good when the arrays grow.
Timers and sizes are further arrays by row, which exist only once they are needed. The index is
linear probing, and removal shifts later entries back, so it has no tombstones.

Keys and values are the owner's business, so nothing here runs Python code or can be re-entered.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc
from libc.stdint cimport UINT32_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from hotset.engine.base.lists cimport FIRST_HANDLE, NO_HANDLE, Arena, Handle, Links, Lists
from hotset.engine.base.wheel cimport (
    NEVER, Time, Timer, Wheel, WheelState, clear_wheel, schedule, unschedule,
)
from hotset.engine.policies.interface cimport (
    TINYLFU, clear_policy, on_insert, on_remove, pick_other_victim,
)
from hotset.engine.policies.state cimport History, Policy, PolicyState
from hotset.engine.policies.tinylfu cimport history_size


cdef enum:
    RECORD_SHIFT = 4  # a Row and a Timer are both 16 bytes
    SMALLEST_INDEX_BITS = 3
    # A small index stays a quarter full, since each collision is a mispredicted branch.
    # In a large one cache misses matter more, and so does memory.
    SPARSE_INDEX_BITS = 17

cdef struct Row:
    Links order  # with `mark`, the policy's Node; in a free row, `newer` is the next free one
    uint8_t mark
    uint8_t note  # the owner's
    uint32_t hashed

cdef struct Table:
    Row* rows
    Timer* timers  # by row, once any entry has had a deadline
    int64_t* sizes  # by row, if entries are weighed
    bint is_weighed
    size_t capacity
    size_t used  # rows, of which some are free again
    size_t count
    int64_t total_size
    Handle free
    Handle* index  # linear probing, from the top bits of the hash
    unsigned index_bits
    Policy policy
    PolicyState policy_state
    History first_history  # until the first eviction, which brings room for sketches
    Wheel wheel


cdef inline size_t number_of(Handle handle) noexcept:
    return handle - FIRST_HANDLE


cdef inline Row* row_of(const Table* table, Handle handle) noexcept:
    return &table.rows[number_of(handle)]


cdef inline Time deadline_at(const Table* table, Handle handle) noexcept:
    return table.timers[number_of(handle)].deadline if table.timers else NEVER


cdef inline uint32_t spread(Py_hash_t hashed) noexcept:
    """Python's hashes of numbers are the numbers, so they need mixing."""
    cdef uint64_t mixed = <uint64_t>hashed * 0x9E3779B97F4A7C15ULL
    return ((mixed ^ (mixed >> 32)) * 0x9E3779B97F4A7C15ULL) >> 32


cdef inline size_t first_position(const Table* table, uint32_t hashed) noexcept:
    return hashed >> (32 - table.index_bits)


cdef inline size_t next_position(const Table* table, size_t position) noexcept:
    return (position + 1) & ((<size_t>1 << table.index_bits) - 1)


cdef inline Handle next_with_hash(const Table* table, uint32_t hashed, size_t* position) noexcept:
    """Search the index from a position, and leave that past what is found."""
    cdef Handle handle
    while True:
        handle = table.index[position[0]]
        position[0] = next_position(table, position[0])
        if not handle or row_of(table, handle).hashed == hashed:
            return handle


cdef inline Arena arena_over(void* records) noexcept:
    return Arena(<char*>(<size_t>records - (FIRST_HANDLE << RECORD_SHIFT)), RECORD_SHIFT)


cdef inline void* resized(void* block, size_t size) except NULL:
    block = PyMem_Realloc(block, size)
    if not block:
        raise MemoryError
    return block


cdef inline void free_table(Table* table) noexcept:
    PyMem_Free(table.rows)
    PyMem_Free(table.timers)
    PyMem_Free(table.sizes)
    PyMem_Free(table.index)
    PyMem_Free(table.wheel.state)
    if table.policy.history_capacity:
        PyMem_Free(table.policy.history)


cdef inline int reset_table(Table* table, unsigned policy, bint is_weighed) except -1:
    cdef Handle* index = <Handle*>PyMem_Calloc(1 << SMALLEST_INDEX_BITS, sizeof(Handle))
    if not index:
        raise MemoryError
    free_table(table)
    memset(table, 0, sizeof(Table))
    table.index, table.index_bits, table.is_weighed = index, SMALLEST_INDEX_BITS, is_weighed
    table.policy = Policy(
        lists=Lists(arena_over(NULL), &table.policy_state.ends[0]),
        state=&table.policy_state,
        kind=policy,
        history_capacity=0,
        history=&table.first_history,
    )
    clear_policy(&table.policy)
    return 0


cdef inline int add_timers(Table* table) except -1:
    cdef size_t number
    table.wheel.state = <WheelState*>resized(table.wheel.state, sizeof(WheelState))
    table.timers = <Timer*>resized(NULL, max(table.capacity, <size_t>1) * sizeof(Timer))
    table.wheel.buckets = Lists(arena_over(table.timers), &table.wheel.state.ends[0])
    clear_wheel(&table.wheel)
    for number in range(table.used):
        table.timers[number].deadline = NEVER
    return 0


cdef inline int grow_rows(Table* table, size_t most) except -1:
    cdef size_t capacity = min(table.capacity + table.capacity // 8 + 8, most)
    if capacity > UINT32_MAX // 4:
        raise MemoryError
    table.rows = <Row*>resized(table.rows, capacity * sizeof(Row))
    table.policy.lists.arena = arena_over(table.rows)
    if table.timers:
        table.timers = <Timer*>resized(table.timers, capacity * sizeof(Timer))
        table.wheel.buckets.arena = arena_over(table.timers)
    if table.is_weighed:
        table.sizes = <int64_t*>resized(table.sizes, capacity * sizeof(int64_t))
    table.capacity = capacity
    return 0


cdef inline void enter_in_index(Table* table, Handle handle) noexcept:
    cdef size_t position = first_position(table, row_of(table, handle).hashed)
    while table.index[position]:
        position = next_position(table, position)
    table.index[position] = handle


cdef inline int grow_index(Table* table) except -1:
    cdef size_t length = <size_t>1 << table.index_bits, position
    cdef Handle* old = table.index
    cdef Handle* index = <Handle*>PyMem_Calloc(2 * length, sizeof(Handle))
    if not index:
        raise MemoryError
    table.index = index
    table.index_bits += 1
    for position in range(length):
        if old[position]:
            enter_in_index(table, old[position])
    PyMem_Free(old)
    return 0


cdef inline int reserve_row(Table* table, size_t most) except -1:
    """Do all that can fail before `add_row`. The index stays at most half full."""
    if not table.free and table.used == table.capacity:
        grow_rows(table, most)
    cdef size_t spread_out = 4 if table.index_bits < SPARSE_INDEX_BITS else 2
    if spread_out * (table.count + 1) > (<size_t>1 << table.index_bits):
        grow_index(table)
    return 0


cdef inline void set_size(Table* table, Handle handle, int64_t size) noexcept:
    if table.is_weighed:
        table.total_size += size - table.sizes[number_of(handle)]
        table.sizes[number_of(handle)] = size


cdef inline Handle add_row(Table* table, uint32_t hashed, Time deadline, int64_t size) noexcept:
    cdef Handle handle = table.free
    if handle:
        table.free = row_of(table, handle).order.newer
    else:
        handle = FIRST_HANDLE + table.used
        table.used += 1
    table.count += 1
    row_of(table, handle).hashed = hashed
    enter_in_index(table, handle)
    on_insert(&table.policy, handle, hashed)
    if table.timers:
        schedule(&table.wheel, handle, deadline)
    if table.is_weighed:
        table.sizes[number_of(handle)] = size
        table.total_size += size
    return handle


cdef inline void grow_history(Table* table) noexcept:
    """If there is no memory for it, the policy makes do with what it has."""
    cdef History* history = <History*>PyMem_Calloc(history_size(table.count), 1)
    if history:
        history[0] = table.policy.history[0]
        if table.policy.history_capacity:
            PyMem_Free(table.policy.history)
        table.policy.history, table.policy.history_capacity = history, table.count


cdef inline Handle pick_row(Table* table, Handle exempt) noexcept:
    """The row to evict, which is never `exempt`."""
    if table.policy.kind == TINYLFU and table.count * 4 > <size_t>table.policy.history_capacity * 5:
        grow_history(table)
    return pick_other_victim(&table.policy, exempt)


cdef inline void drop_from_index(Table* table, Handle handle) noexcept:
    """Close the gap with later entries that would no longer be found across it."""
    cdef size_t mask = (<size_t>1 << table.index_bits) - 1, home
    cdef size_t gap = first_position(table, row_of(table, handle).hashed)
    while table.index[gap] != handle:
        gap = next_position(table, gap)
    cdef size_t position = next_position(table, gap)
    while table.index[position]:
        home = first_position(table, row_of(table, table.index[position]).hashed)
        if ((position - home) & mask) >= ((position - gap) & mask):
            table.index[gap] = table.index[position]
            gap = position
        position = next_position(table, position)
    table.index[gap] = NO_HANDLE


cdef inline void remove_row(Table* table, Handle handle) noexcept:
    drop_from_index(table, handle)
    on_remove(&table.policy, handle, row_of(table, handle).hashed)
    if table.timers:
        unschedule(&table.wheel, handle)
    set_size(table, handle, 0)
    row_of(table, handle).order.newer = table.free
    table.free = handle
    table.count -= 1
