"""What a native command is given, and the replies that several of them share.

A handler runs without the GIL, with its keys' shards locked. It writes a reply and returns
DONE. If it returns another status, what it wrote is taken back.

A command that reads one key may also have a shortcut, which is tried first and holds no lock. It
returns whether it has replied. If not, what it wrote is taken back too.
"""

from libc.stdio cimport snprintf
from libc.string cimport strlen

from hotset.commands.dispatch.client cimport Client
from hotset.engine.base.buffer cimport Bytes
from hotset.engine.entries.value cimport Value
from hotset.engine.shards.transaction cimport DONE, Status
from hotset.engine.store.layout cimport Key


cdef struct Arguments:
    const Bytes* words  # the first is the command's name
    size_t count
    const Key* keys
    size_t key_count
    const Value* values  # by position, if any were compressed; see values.pxd

ctypedef Status (*Handler)(Client client, const Arguments* arguments) noexcept nogil
ctypedef bint (*Shortcut)(Client client, const Key* key) noexcept nogil


cdef inline char lowered(char character) noexcept nogil:
    return (character | 0x20) if b"A" <= character <= b"Z" else character


cdef inline bint is_word(Bytes word, const char* lower_case) noexcept nogil:
    """Whether a word is this one, in any letter case."""
    cdef size_t i
    if word.length != strlen(lower_case):
        return False
    for i in range(word.length):
        if lowered(word.data[i]) != lower_case[i]:
            return False
    return True


cdef inline Status reject(Client client, const char* error) noexcept nogil:
    client.reply.error(error)
    return DONE


cdef inline Status reject_naming_command(Client client, const char* problem) noexcept nogil:
    cdef char error[128]
    snprintf(error, sizeof(error), "ERR %s '%s' command", problem, client.traffic.command_name)
    return reject(client, error)


cdef inline Status reject_arity(Client client) noexcept nogil:
    return reject_naming_command(client, "wrong number of arguments for")


cdef inline Status reject_syntax(Client client) noexcept nogil:
    return reject(client, "ERR syntax error")
