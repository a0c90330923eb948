"""Setting up and ending a connection."""

from hotset.commands.dispatch.arguments import Options, database_number, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.passwords import is_password
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, printable
from hotset.commands.dispatch.table import FAST, LOADING, NO_AUTH, NO_SCRIPT, SECRET, Family, Flag
from hotset.commands.redis.client import checked_name
from hotset.commands.redis.info import REDIS_VERSION
from hotset.commands.redis.transactions import abandon_transaction
from hotset.commands.services.channels import Channels
from hotset.commands.services.peers import Replication
from hotset.commands.services.pushes import collect_pushes
from hotset.commands.services.tracked_keys import stop_tracking
from hotset.commands.stats.monitors import Monitors

_AT_ANY_TIME = FAST | LOADING | NO_AUTH | NO_SCRIPT | Flag.UNQUEUED | Flag.FOR_SUBSCRIBERS

command = Family("connection").command


@command("ECHO message", arity=2, flags=FAST | LOADING)
def echo(client: Client, message: bytes) -> bytes:
    """Get a message back."""
    return message


@command("SELECT index", arity=2, flags=FAST | LOADING)
def select(client: Client, index: bytes) -> Status:
    """Switch to another of the 16 databases."""
    client.select(database_number(index, client))
    return OK


@command("AUTH [username] password", arity=-2, flags=FAST | NO_AUTH | NO_SCRIPT | SECRET | LOADING)
def auth(client: Client, *words: bytes) -> Status:
    """Give the server's password."""
    if len(words) > 2:
        raise CommandError(SYNTAX_ERROR)
    if len(words) == 1 and client.limits.password is None:
        raise CommandError("ERR AUTH <password> called without any password configured")
    _log_in(client, words[0] if len(words) == 2 else b"default", words[-1])
    return OK


def _log_in(client: Client, username: bytes, given: bytes) -> None:
    password = client.limits.password
    if not (password is None or is_password(given, password)) or username != b"default":
        raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
    client.authenticated = True


class ClientCleanup:
    """Ends all that the server keeps for a client, at RESET or when it has gone."""

    def __init__(self, monitors: Monitors, channels: Channels) -> None:
        self._monitors, self._channels = monitors, channels

    def __call__(self, client: Client) -> None:
        if client.is_monitor:
            self._monitors.set_monitoring(client, False)
        if client.is_subscribed:
            self._channels.unsubscribe_all(client)
        stop_tracking(client)
        abandon_transaction(client)


class ConnectionCommands:
    def __init__(self, replication: Replication, cleanup: ClientCleanup) -> None:
        self._replication, self._cleanup = replication, cleanup

    @command(
        "HELLO [version [AUTH username password] [SETNAME name]]",
        arity=-1,
        flags=FAST | NO_AUTH | NO_SCRIPT | SECRET | LOADING,
    )
    def hello(
        self, client: Client, requested: bytes | None = None, *words: bytes
    ) -> dict[str, object]:
        """Choose RESP2 or RESP3, and learn about the server."""
        version, credentials, name = client.reply.version, None, client.peer.name
        if requested is not None:
            version = integer(requested, "ERR Protocol version is not an integer or out of range")
        if version not in (2, 3):
            raise CommandError("NOPROTO unsupported protocol version")
        for option in (options := Options(words)):
            malformed = f"ERR Syntax error in HELLO option '{printable(option)}'"
            if option == b"auth":
                credentials = options.value(malformed), options.value(malformed)
            elif option == b"setname":
                name = checked_name(options.value(malformed))
            else:
                raise CommandError(malformed)
        if credentials:
            _log_in(client, *credentials)
        if not client.authenticated:
            raise CommandError(
                "NOAUTH HELLO needs AUTH first, or its own AUTH <user> <pass> option"
            )
        collect_pushes(client)
        client.reply.version, client.peer.name = version, name
        return {
            "server": "redis",  # clients turn features off for a name that they do not know
            "version": REDIS_VERSION,
            "proto": version,
            "id": client.peer.id,
            "mode": "cluster" if client.limits.is_in_cluster else "standalone",
            "role": "replica" if self._replication.role().primary else "master",
            "modules": [],
        }

    @command("RESET", arity=1, flags=_AT_ANY_TIME)
    def reset(self, client: Client) -> Status:
        """Return the connection to the state in which it began."""
        self._cleanup(client)
        collect_pushes(client)
        client.select(0)
        client.reply.version = 2
        client.peer.name = ""
        client.authenticated = client.limits.password is None
        return Status("RESET")


@command("QUIT", arity=-1, flags=_AT_ANY_TIME)
def quit_(client: Client, *_: bytes) -> Status:
    """Close the connection."""
    client.closing = True
    return OK
