"""Messages that any thread leaves for a client, and that its own thread sends between replies.

The GIL guards the inboxes. No Python code runs within these functions, so a client that has
unsubscribed and then collected its messages gets no more.
"""

from hotset.commands.dispatch.reply cimport Reply
from hotset.engine.base.buffer cimport append, contents, discard, size_of


def push(clients, message):
    """`message` is what a command might return. Return the number of clients."""
    cdef tuple recipients = tuple(clients)
    cdef list spellings = [None] * 4  # by protocol version
    cdef Client client
    cdef Reply spelling
    for client in recipients:
        if client.reply.version < 3 and not (client.is_subscribed or client.is_monitor):
            continue  # it would take the message for a reply
        spelling = spellings[client.reply.version]
        if spelling is None:
            spelling = spellings[client.reply.version] = type(client.reply)()
            spelling.version = client.reply.version
            spelling.result(message)
        leave_for(client, spelling)
    return len(recipients)


cdef inline int leave_for(Client client, Reply spelling) except -1:
    cdef bint is_first = not client.inbox.end
    if client.is_overrun or client.on_push is None:
        return 0
    append(&client.inbox, spelling.output.data, spelling.output.end)
    client.is_overrun = (
        client.inbox.end > client.limits.max_unread_pushes
        or client.inbox.failed
        or spelling.output.failed
    )
    if is_first:
        client.on_push()
    return 0


cpdef void collect_pushes(Client client) noexcept:
    """For the client's own thread: put its messages after the replies so far."""
    if client.nesting or not client.inbox.end:
        return
    client.unread_pushes = min(client.unread_pushes, size_of(&client.reply.output))
    client.unread_pushes += client.inbox.end
    client.is_overrun |= client.unread_pushes > client.limits.max_unread_pushes
    if not client.is_overrun:
        append(&client.reply.output, contents(&client.inbox).data, client.inbox.end)
    discard(&client.inbox)
