"""Lets the command table hold a native handler. The rules for one are in native.pxd."""

from hotset.commands.results import CommandError, printable


cdef class Native:
    pass


cdef Native native(Handler handler):
    cdef Native wrapper = Native()
    wrapper.handler = handler
    return wrapper


cdef Status reject_option(Client client, Bytes option) noexcept nogil:
    with gil:
        name = printable(option.data[:option.length])
        client.reply.result(CommandError(f"ERR Unsupported option {name}"))
    return DONE
