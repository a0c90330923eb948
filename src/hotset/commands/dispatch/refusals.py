"""Runs the commands that are written in Python, and words the refusals of all commands."""

import logging
from collections.abc import Awaitable, Coroutine

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, printable
from hotset.commands.dispatch.table import DIALECTS, NO_MULTI, WRITE, Command, Flag
from hotset.commands.dispatch.unsupported import MISSING_TYPES
from hotset.errors import LockTimeout, StoreError, ValueTooLarge

log = logging.getLogger("hotset.commands")


async def settle(parked: Awaitable[object]) -> object:
    """The reply of a command that was parked."""
    try:
        return await parked
    except Exception as error:
        return error_reply(error)


def run_to_end(coroutine: Coroutine[object, None, object]) -> object:
    """Within a transaction or a script, a slow command gives nobody else a turn."""
    try:
        while True:
            coroutine.send(None)
    except StopIteration as end:
        return end.value
    except Exception as error:
        return error_reply(error)


def refusal(client: Client, words: list[bytes]) -> CommandError | None:
    """Why a request may not run, if it may not."""
    try:
        command = resolve(client, words)
    except CommandError as error:
        return error
    if not client.authenticated and Flag.NO_AUTH not in command.flags:
        return CommandError("NOAUTH Authentication required.")
    if command.needs_data and (obstacle := client.host.obstacle(writes=WRITE in command.flags)):
        return CommandError(obstacle)
    if client.is_queuing and NO_MULTI in command.flags:
        return CommandError(f"ERR Command '{command.label}' not allowed inside a transaction")
    only_listens = client.is_subscribed and client.reply.version == 2
    if only_listens and Flag.FOR_SUBSCRIBERS not in command.flags:
        return CommandError(
            f"ERR Can't execute '{command.label}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / "
            "PING / QUIT / RESET are allowed in this context"
        )
    return None


def error_reply(error: Exception) -> CommandError:
    match error:
        case CommandError():
            return error
        case ValueTooLarge() | MemoryError():
            return CommandError(f"OOM {error}")
        case LockTimeout():
            return CommandError(f"BUSY {error}")
        case StoreError():
            return CommandError(f"ERR {error}")
    log.error("a command failed", exc_info=error)
    return CommandError("ERR internal error; the server's log has the cause")


def resolve(client: Client, words: list[bytes]) -> Command:
    command = DIALECTS[client.dialect].get(words[0].lower())
    if not command:
        raise _unknown(words)
    if command.subcommands and len(words) > 1:
        if words[1].lower() not in command.subcommands:
            raise CommandError(
                f"ERR unknown subcommand '{printable(words[1])}'. Try {command.name} HELP."
            )
        command = command.subcommands[words[1].lower()]
    if not command.accepts(len(words)):
        raise CommandError(f"ERR wrong number of arguments for '{command.label}' command")
    return command


def _unknown(words: list[bytes]) -> CommandError:
    name = printable(words[0])
    if missing := MISSING_TYPES.get(words[0].lower()):
        return CommandError(
            f"ERR unknown command '{name}': hotset does not have the {missing} type, only strings"
        )
    beginning = "".join(f"'{printable(word)}' " for word in words[1:9])
    return CommandError(f"ERR unknown command '{name}', with args beginning with: {beginning}")
