"""Words the errors of all commands: why a request may not run, and what an exception becomes."""

import logging

from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, printable
from hotset.commands.dispatch.table import DIALECTS, LOADING, NO_MULTI, WRITE, Command, Flag
from hotset.commands.dispatch.unsupported import MISSING_TYPES
from hotset.errors import LockTimeout, StoreError, ValueTooLarge

log = logging.getLogger("hotset.commands")


def refusal(client: Client, words: list[bytes], availability: Availability) -> CommandError | None:
    """Why a request may not run, if it may not."""
    try:
        command = _resolve(client, words)
    except CommandError as error:
        return error
    if not client.authenticated and Flag.NO_AUTH not in command.flags:
        return CommandError("NOAUTH Authentication required.")
    needs_data = LOADING not in command.flags
    writes, only_removes = WRITE in command.flags, Flag.ONLY_REMOVES in command.flags
    if needs_data and (reason := availability.reason(writes=writes, only_removes=only_removes)):
        return CommandError(reason)
    if client.queued is not None and NO_MULTI in command.flags:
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
            return CommandError(
                f"OOM {str(error) or 'the server has no memory left for this request'}"
            )
        case LockTimeout():
            return CommandError(f"BUSY {error}")
        case StoreError():
            return CommandError(f"ERR {error}")
    log.error("a command failed", exc_info=error)
    return CommandError("ERR internal error; the server's log has the cause")


def _resolve(client: Client, words: list[bytes]) -> Command:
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
