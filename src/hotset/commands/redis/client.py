"""CLIENT: naming, listing and disconnecting clients."""

import re
import time
from collections.abc import Callable

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import (
    OK,
    SYNTAX_ERROR,
    CommandError,
    Status,
    Verbatim,
    printable,
)
from hotset.commands.dispatch.table import ADMIN, LOADING, NO_SCRIPT, Family
from hotset.commands.services.channels import Channels, Subscription
from hotset.commands.services.connections import Connections
from hotset.commands.services.tracked_keys import tracking_of

# A name goes into CLIENT LIST's lines of space-separated fields, so it holds no spaces.
_NAME = re.compile(rb"[!-~]*")
_LONGEST_NAME = 1024
_TYPES = {b"normal", b"master", b"primary", b"replica", b"slave", b"pubsub"}

Filter = Callable[[Client], bool]

family = Family("connection")
family.container("CLIENT", "Inspect and manage connections.")
command = family.command


def checked_name(name: bytes, what: str = "Client names") -> str:
    if len(name) > _LONGEST_NAME:
        raise CommandError(f"ERR {what} cannot be longer than {_LONGEST_NAME} bytes.")
    if not _NAME.fullmatch(name):
        raise CommandError(f"ERR {what} cannot contain spaces, newlines or special characters.")
    return name.decode()


@command("CLIENT ID", arity=2, flags=NO_SCRIPT | LOADING)
def client_id(client: Client) -> int:
    """Get this connection's number."""
    return client.peer.id


@command("CLIENT SETNAME name", arity=3, flags=NO_SCRIPT | LOADING)
def setname(client: Client, name: bytes) -> Status:
    """Name this connection."""
    client.peer.name = checked_name(name)
    return OK


@command("CLIENT GETNAME", arity=2, flags=NO_SCRIPT | LOADING)
def getname(client: Client) -> str | None:
    """Get this connection's name."""
    return client.peer.name or None


@command("CLIENT SETINFO attribute value", arity=4, flags=NO_SCRIPT | LOADING)
def setinfo(client: Client, attribute: bytes, value: bytes) -> Status:
    """Record the client library's LIB-NAME or LIB-VER."""
    if attribute.lower() == b"lib-name":
        client.peer.library = checked_name(value, attribute.decode())
    elif attribute.lower() == b"lib-ver":
        client.peer.library_version = checked_name(value, attribute.decode())
    else:
        raise CommandError(f"ERR Unrecognized option '{printable(attribute)}'")
    return OK


class ClientCommands:
    def __init__(self, connections: Connections, channels: Channels) -> None:
        self._connections, self._channels = connections, channels

    @command("CLIENT INFO", arity=2, flags=NO_SCRIPT | LOADING)
    def info(self, client: Client) -> Verbatim:
        """Describe this connection."""
        return Verbatim(self._description(client))

    @command(
        "CLIENT LIST [TYPE type] [ID id [id ...]]", arity=-2, flags=ADMIN | NO_SCRIPT | LOADING
    )
    async def list_(self, client: Client, *words: bytes) -> Verbatim:
        """Describe the connections."""
        return Verbatim(
            "".join(map(self._description, self._select(client, words, skip_caller=False)))
        )

    @command(
        "CLIENT KILL [address] [ID id] [ADDR address] [LADDR address] [TYPE type] [USER name] "
        "[MAXAGE seconds] [SKIPME yes-or-no]",
        arity=-3,
        flags=ADMIN | NO_SCRIPT | LOADING,
    )
    def kill(self, client: Client, *words: bytes) -> int | Status:
        """Close connections."""
        by_address = len(words) == 1
        chosen = self._select(
            client, (b"addr", *words) if by_address else words, skip_caller=not by_address
        )
        if by_address and not chosen:
            raise CommandError("ERR No such client")
        for other in chosen:
            other.closing = True
            if other is not client:
                self._connections.disconnect(other)
        return OK if by_address else len(chosen)

    def _select(
        self, caller: Client, words: tuple[bytes, ...], *, skip_caller: bool
    ) -> list[Client]:
        filters: list[Filter] = []
        ids: set[int] = set()
        for option in (options := Options(words)):
            if option == b"id" or (ids and option.isdigit()):
                ids.add(_client_id(options.value() if option == b"id" else option))
            elif option == b"skipme":
                answer = options.value().lower()
                if answer not in (b"yes", b"no"):
                    raise CommandError(SYNTAX_ERROR)
                skip_caller = answer == b"yes"
            else:
                filters.append(_filter(option, options.value()))
        return [
            other
            for other in self._connections.clients()
            if not (other.closing or (skip_caller and other is caller))
            and (not ids or other.peer.id in ids)
            and all(accepts(other) for accepts in filters)
        ]

    def _description(self, client: Client) -> str:
        peer, tracking = client.peer, tracking_of(client)
        states = {
            "O": client.is_monitor,
            "P": client.is_subscribed,
            "x": client.queued is not None,
            "t": tracking,
        }
        sub, psub, ssub = (self._channels.count_of(client, kind) for kind in Subscription)
        return (
            f"id={peer.id} addr={peer.address} laddr={peer.local_address} fd={peer.descriptor} "
            f"name={peer.name} age={_age(client)} idle={int(client.idle_seconds)} "
            f"flags={''.join(letter for letter, is_on in states.items() if is_on) or 'N'} "
            f"db={client.db.number} sub={sub} psub={psub} ssub={ssub} "
            f"multi={-1 if client.queued is None else client.queued} qbuf={client.backlog} "
            f"qbuf-free=0 argv-mem=0 multi-mem=0 obl=0 oll=0 omem={client.unread} "
            f"tot-mem={client.backlog + client.unread} events={'rw' if client.unread else 'r'} "
            f"cmd={client.last_command} user=default "
            f"redir={tracking.redirect_id if tracking else -1} resp={client.reply.version} "
            f"lib-name={peer.library} lib-ver={peer.library_version} tot-net-in={client.received} "
            f"tot-net-out={client.sent} tot-cmds={client.commands}\n"
        )


def _client_id(word: bytes) -> int:
    number = integer(word, SYNTAX_ERROR)
    if number < 1:
        raise CommandError("ERR client-id should be greater than 0")
    return number


def _filter(option: bytes, value: bytes) -> Filter:
    text = printable(value)
    match option:
        case b"addr":
            return lambda other: other.peer.address == text
        case b"laddr":
            return lambda other: other.peer.local_address == text
        case b"name":
            return lambda other: other.peer.name.encode() == value
        case b"maxage":
            age = integer(value, "ERR maxage is not an integer or out of range")
            return lambda other: _age(other) >= age
        case b"type" if value.lower() in _TYPES:
            return lambda other: value.lower() == (b"pubsub" if other.is_subscribed else b"normal")
        case b"type":
            raise CommandError(f"ERR Unknown client type '{text}'")
        case b"user" if value == b"default":
            return lambda _: True
        case b"user":
            raise CommandError(f"ERR No such user '{text}'")
    raise CommandError(SYNTAX_ERROR)


def _age(client: Client) -> int:
    return int(time.monotonic() - client.peer.connected_at)
