"""The command table in a form that can be read without the GIL."""

from libc.string cimport memcpy

from hotset.commands.native cimport Native, lowered

from hotset.commands.table import DIALECTS, NO_AUTH, WRITE, Flag, every_command


cdef enum:
    ROUTES = 512  # a hash table, kept mostly empty so that a name is found at the first try

cdef Route routes[<int>DIALECT_COUNT][ROUTES]
cdef list numbered_commands = []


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
    route.name_length = len(name)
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
    return 0


cdef inline Route* slot_for(unsigned dialect, Bytes name) noexcept nogil:
    """The name's route, or else the empty slot where it would go."""
    cdef Route* slots = routes[dialect]
    cdef size_t position = 0, i
    for i in range(name.length):
        position = position * 31 + (name.data[i] | 0x20)
    while slots[position % ROUTES].name_length and not is_named(&slots[position % ROUTES], name):
        position += 1
    return &slots[position % ROUTES]


cdef inline bint is_named(const Route* route, Bytes name) noexcept nogil:
    cdef size_t i
    if route.name_length != name.length:
        return False
    for i in range(name.length):
        if lowered(name.data[i]) != route.name[i]:
            return False
    return True


cdef const Route* route_named(unsigned dialect, Bytes name) noexcept nogil:
    if name.length > LONGEST_NAME:
        return NULL
    cdef Route* route = slot_for(dialect, name)
    return route if route.name_length else NULL


cdef object command_of(const Route* route):
    return numbered_commands[route.number]
