"""Lets the command table hold a native handler. The rules for one are in handler.pxd."""


cdef class Native:
    pass


cdef Native native(Handler handler, Shortcut shortcut=NULL):
    cdef Native wrapper = Native()
    wrapper.handler, wrapper.shortcut = handler, shortcut
    return wrapper
