"""Messages that any thread leaves for a client, and that its own thread sends between replies.

The GIL guards the inboxes. No Python code runs within these functions, so a client that has
unsubscribed and then collected its messages gets no more.
"""

from hotset.commands.dispatch.reply cimport Reply
from hotset.engine.base.buffer cimport Buffer, append, contents, discard, size_of


def push(clients, message):
    """`message` is what a command might return. Return the number of clients."""
    cdef tuple recipients = tuple(clients)
    cdef list encodings = [None] * 4  # by protocol version
    cdef Client client
    cdef Reply encoded
    for client in recipients:
        if client.reply.version < 3 and not (client.is_subscribed or client.is_monitor):
            continue  # it would take the message for a reply
        encoded = encodings[client.reply.version]
        if encoded is None:
            encoded = encodings[client.reply.version] = type(client.reply)()
            encoded.version = client.reply.version
            encoded.result(message)
        leave_for(client, encoded)
    return len(recipients)


cdef inline int leave_for(Client client, Reply encoded) except -1:
    cdef bint is_first = not client.inbox.messages.end
    if client.inbox.is_overrun or client.on_push is None:
        return 0
    append(&client.inbox.messages, encoded.output.data, encoded.output.end)
    client.inbox.is_overrun = (
        client.inbox.messages.end > client.limits.max_unread_pushes
        or client.inbox.messages.failed
        or encoded.output.failed
    )
    if is_first:
        client.on_push()
    return 0


cpdef void collect_pushes(Client client) noexcept:
    """For the client's own thread: put its messages after the replies so far."""
    cdef Buffer* messages = &client.inbox.messages
    if client.nesting or not messages.end:
        return
    client.inbox.unread = min(client.inbox.unread, size_of(&client.reply.output))
    client.inbox.unread += messages.end
    client.inbox.is_overrun |= client.inbox.unread > client.limits.max_unread_pushes
    if not client.inbox.is_overrun:
        append(&client.reply.output, contents(messages).data, messages.end)
    discard(messages)


cdef void catch_up_and_collect(Client client) noexcept with gil:
    client.catch_up()
    collect_pushes(client)
