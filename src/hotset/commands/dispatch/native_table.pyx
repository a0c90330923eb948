"""The command table in a form that can be read without the GIL."""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from hotset.commands.dispatch.handler cimport Native, spells

from hotset.commands.dispatch.table import DIALECTS, NO_AUTH, WRITE, Flag, every_command


cdef enum:
    ROUTES = 512  # a hash table, kept mostly empty so that a name is found at the first try

cdef Route routes[<int>DIALECT_COUNT][ROUTES]
cdef list numbered_commands = []
cdef uint8_t LOWER_CASE[256]
LOWER_CASE = list(bytes(range(256)).lower())


def install_routes():
    """Once all commands are declared."""
    numbered_commands[:] = every_command()
    for number, command in enumerate(numbered_commands):
        command.number = number
    for dialect, commands in enumerate(DIALECTS):
        for name, command in commands.items():
            if len(name) > LONGEST_NAME or len(commands) > ROUTES // 2:
                raise ValueError(f"the dispatch table has no room for {command.name}")
            fill_route(slot_for(dialect, Bytes(name, len(name))), name, command)


cdef int fill_route(Route* route, bytes name, command) except -1:
    memcpy(route.name, <const char*>name, len(name))
    route.name_length, route.ending = len(name), ending_of(Bytes(name, len(name)))
    route.number = command.number
    route.arity = command.arity
    route.first_value = command.value
    route.first_key, route.last_key, route.key_step = command.keys
    route.writes = WRITE in command.flags
    route.spreads = route.writes or command.name.endswith("PUBLISH")
    route.suits_scripts = Flag.NOSCRIPT not in command.flags and not command.subcommands
    route.needs_data = command.needs_data
    route.needs_auth = NO_AUTH not in command.flags
    route.is_queued = Flag.UNQUEUED not in command.flags
    route.may_be_queued = Flag.NO_MULTI not in command.flags
    route.suits_subscribers = Flag.FOR_SUBSCRIBERS in command.flags
    if isinstance(command.handler, Native):
        route.handler = (<Native>command.handler).handler
        route.shortcut = (<Native>command.handler).shortcut
    return 0


cdef inline uint64_t ending_of(Bytes name) noexcept nogil:
    """The last eight characters, in lower case."""
    cdef uint64_t ending = 0
    cdef size_t i
    for i in range(name.length):
        ending = ending << 8 | LOWER_CASE[<uint8_t>name.data[i]]
    return ending


cdef inline Route* slot_for(unsigned dialect, Bytes name) noexcept nogil:
    """The name's route, or else the empty slot where it would go."""
    cdef uint64_t ending = ending_of(name)
    cdef size_t position = (ending * 0x9E3779B97F4A7C15ULL >> 48) % ROUTES
    cdef Route* route = &routes[dialect][position]
    while route.name_length and not (
        route.ending == ending
        and route.name_length == name.length
        and (name.length <= sizeof(ending) or spells(name, route.name))
    ):
        position += 1
        route = &routes[dialect][position % ROUTES]
    return route


cdef const Route* route_named(unsigned dialect, Bytes name) noexcept nogil:
    if name.length > LONGEST_NAME:
        return NULL
    cdef Route* route = slot_for(dialect, name)
    return route if route.name_length else NULL


cdef object command_of(const Route* route):
    return numbered_commands[route.number]
