from hotset.engine.base.buffer cimport Bytes


cdef tuple encode(object value, object serializer)
cdef object decode(Bytes data, object holder, unsigned kind, object serializer)
