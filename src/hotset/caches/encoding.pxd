from hotset.engine.base.buffer cimport Bytes


cdef tuple encode(object value, object serializer)
cdef object decode(Bytes data, unsigned kind, object serializer)
