from libc.stdint cimport uint64_t

from hotset.engine.entries.entry cimport DATABASES
from hotset.engine.store.store cimport Store
from hotset.persistence.record_table cimport RecordTable
from hotset.persistence.records cimport Fields


cdef class LogIndex:
    cdef Store store
    cdef list files  # a view of each that the tables point into
    cdef RecordTable values  # each key's last put or delete
    cdef RecordTable deadlines  # for a key that was retimed, its last put or retime
    cdef size_t flushes[DATABASES]  # of each database, that are yet to come

    cdef bint is_last_value(self, Fields* fields, uint64_t hashed) noexcept nogil
