"""Commands about the server as a whole."""

import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, NoReply, Status
from hotset.commands.dispatch.table import (
    ADMIN,
    ALONE,
    FAST,
    LOADING,
    NO_SCRIPT,
    READ,
    SECRET,
    Family,
    Keys,
)
from hotset.commands.services.globs import matcher
from hotset.commands.stats.status import ServerStatus

family = Family("server")
family.container("CONFIG", "Read and change settings.")
family.container("MEMORY", "Inspect the use of memory.")
command = family.command


@command("TIME", arity=1, flags=FAST | LOADING)
def time_(client: Client) -> list[str]:
    """Get the Unix time in seconds and microseconds."""
    return [str(part) for part in divmod(time.time_ns() // 1000, 1_000_000)]


class Configuration(Protocol):
    def describe(self) -> dict[str, str]:
        """Each setting's value, by each of its names."""

    def change(self, changes: Mapping[str, str]) -> Awaitable[None] | None:
        """Make all of the changes, or raise CommandError and make none.

        If the store must be fitted to them, return what does that.
        """


class ServerCommands:
    """`stop` is told whether to save a snapshot first."""

    def __init__(
        self, configuration: Configuration, status: ServerStatus, stop: Callable[[bool], None]
    ) -> None:
        self._configuration, self._status, self._stop = configuration, status, stop

    @command("SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE]", arity=-1, flags=ADMIN | ALONE | LOADING)
    def shutdown(self, client: Client, *words: bytes) -> NoReply:
        """Finish the replies under way, and stop the server."""
        options = set(Options(words))
        if options - {b"nosave", b"save", b"now", b"force"} or options >= {b"nosave", b"save"}:
            raise CommandError(SYNTAX_ERROR)
        if b"save" in options and b"force" not in options and not self._status.disk():
            raise CommandError("ERR this server has no --data-dir to save to; use SHUTDOWN NOSAVE")
        client.closing = True
        self._stop(b"nosave" not in options)
        return NoReply()

    @command("CONFIG GET pattern [pattern ...]", arity=-3, flags=ADMIN | NO_SCRIPT | LOADING)
    def config_get(self, client: Client, *patterns: bytes) -> dict[str, str]:
        """Get the settings whose names match."""
        matchers = [matcher(pattern.lower()) for pattern in patterns]
        return {
            name: value
            for name, value in self._configuration.describe().items()
            if any(matches(name.encode()) for matches in matchers)
        }

    @command(
        "CONFIG SET name value [name value ...]",
        arity=-4,
        flags=ADMIN | NO_SCRIPT | SECRET | LOADING,
    )
    def config_set(self, client: Client, *words: bytes) -> Status | Awaitable[Status]:
        """Change settings until the server stops. Other clients go on during a resize."""
        if len(words) % 2:
            raise CommandError(SYNTAX_ERROR)
        texts = [word.decode(errors="surrogateescape") for word in words]
        changes = {name.lower(): value for name, value in zip(texts[::2], texts[1::2], strict=True)}
        if len(changes) < len(words) // 2:
            raise CommandError("ERR CONFIG SET failed - duplicate parameter")
        resizing = self._configuration.change(changes)
        return _ok_after(resizing) if resizing else OK

    @command("CONFIG RESETSTAT", arity=2, flags=ADMIN | NO_SCRIPT | LOADING)
    def config_resetstat(self, client: Client) -> Status:
        """Reset the statistics."""
        self._status.reset()
        return OK


async def _ok_after(work: Awaitable[None]) -> Status:
    await work
    return OK


@command("MEMORY USAGE key [SAMPLES count]", arity=-3, keys=Keys(2, 2, 1), flags=READ)
def memory_usage(client: Client, key: bytes, *words: bytes) -> int | None:
    """Get the bytes that a key and its value take."""
    for option in (options := Options(words)):
        if option != b"samples" or integer(options.value()) < 0:
            raise CommandError(SYNTAX_ERROR)
    description = client.db.describe(key)
    return description.size_bytes if description else None
