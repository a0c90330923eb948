"""The command table in a form that can be read without the GIL."""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from hotset.commands.dispatch.handler cimport is_word

from hotset.commands.dispatch.table import DIALECTS, Flag, every_command


cdef enum:
    PLACES = 512  # in a dialect's hash table, which is kept mostly empty so that one try is enough
    NO_COUNT = 0x7FFF_FFFF  # an arity that no request has
    MOST_COMMANDS = 1024  # of all dialects, with subcommands

cdef struct Subcommand:
    char word[LONGEST_NAME + 1]
    Spec spec

cdef Spec specs[<int>DIALECT_COUNT][PLACES]
cdef Subcommand subcommands[MOST_COMMANDS]  # by number
cdef list numbered_commands = []
cdef uint8_t LOWER_CASE[256]
LOWER_CASE = list(bytes(range(256)).lower())


cdef class Native:
    """Lets the command table hold a native handler. The rules for one are in handler.pxd."""


cdef Native native(Handler handler, Shortcut shortcut=NULL):
    cdef Native wrapper = Native()
    wrapper.handler, wrapper.shortcut = handler, shortcut
    return wrapper


def build_native_table():
    """Number the commands and copy them, once all are declared."""
    numbered_commands[:] = every_command()
    if len(numbered_commands) > MOST_COMMANDS or max(map(len, DIALECTS)) > PLACES // 2:
        raise ValueError("the native table has no room for so many commands")
    for number, command in enumerate(numbered_commands):
        command.number = number
    for dialect, commands in enumerate(DIALECTS):
        for name, command in commands.items():
            fill_spec(place_for(dialect, Bytes(name, len(name))), name, command)
            for word, subcommand in command.subcommands.items():
                copy_name(subcommands[subcommand.number].word, word)
                fill_spec(&subcommands[subcommand.number].spec, name, subcommand)


cdef int copy_name(char* target, bytes name) except -1:
    if len(name) > LONGEST_NAME:
        raise ValueError(f"the name {name!r} is too long for the native table")
    memcpy(target, <const char*>name, len(name))
    return 0


cdef int fill_spec(Spec* spec, bytes name, command) except -1:
    flags = command.flags
    copy_name(spec.name, name)
    spec.name_length, spec.ending = len(name), ending_of(Bytes(name, len(name)))
    spec.number = command.number
    spec.name_words = len(command.name.split())
    spec.arity = command.arity
    if command.subcommands:  # a longer request gets this spec only if it names none of them
        spec.arity = 1 if command.handler else NO_COUNT
    spec.first_value = command.value
    spec.first_key, spec.last_key, spec.key_step = command.keys
    spec.writes = Flag.WRITE in flags
    spec.only_removes = Flag.ONLY_REMOVES in flags
    spec.returns_values = Flag.RETURNS_VALUES in flags
    spec.may_get = Flag.MAY_GET in flags
    spec.has_movable_keys = Flag.MOVABLEKEYS in flags
    spec.spreads = spec.writes or Flag.PUBLISHES in flags
    spec.suits_scripts = Flag.NOSCRIPT not in flags
    spec.needs_data = Flag.LOADING not in flags
    spec.needs_auth = Flag.NO_AUTH not in flags
    spec.takes_any_size = Flag.ANY_SIZE in flags
    spec.is_queued = Flag.UNQUEUED not in flags
    spec.may_be_queued = Flag.NO_MULTI not in flags
    spec.suits_subscribers = Flag.FOR_SUBSCRIBERS in flags
    spec.subcommand_count = len(command.subcommands)
    if isinstance(command.handler, Native):
        spec.handler = (<Native>command.handler).handler
        spec.shortcut = (<Native>command.handler).shortcut
    return 0


cdef inline uint64_t ending_of(Bytes name) noexcept nogil:
    """The last eight characters, in lower case."""
    cdef uint64_t ending = 0
    cdef size_t i
    for i in range(name.length):
        ending = (ending << 8) | LOWER_CASE[<uint8_t>name.data[i]]
    return ending


cdef inline Spec* place_for(unsigned dialect, Bytes name) noexcept nogil:
    """The name's spec, or else the empty place where it would go."""
    cdef uint64_t ending = ending_of(name)
    cdef size_t position = ((ending * 0x9E3779B97F4A7C15ULL) >> 48) % PLACES
    cdef Spec* spec = &specs[dialect][position]
    while spec.name_length and not (
        spec.ending == ending
        and spec.name_length == name.length
        and (name.length <= sizeof(ending) or is_word(name, spec.name))
    ):
        position += 1
        spec = &specs[dialect][position % PLACES]
    return spec


cdef const Spec* find_spec(unsigned dialect, Bytes name) noexcept nogil:
    """NULL if there is no such command."""
    if name.length > LONGEST_NAME:
        return NULL
    cdef Spec* spec = place_for(dialect, name)
    return spec if spec.name_length else NULL


cdef const Spec* find_subcommand(const Spec* parent, Bytes name) noexcept nogil:
    """The parent itself, if it has no such subcommand."""
    cdef unsigned number
    for number in range(parent.number + 1, parent.number + 1 + parent.subcommand_count):
        if is_word(name, subcommands[number].word):
            return &subcommands[number].spec
    return parent


cdef object command_of(const Spec* spec):
    return numbered_commands[spec.number]
