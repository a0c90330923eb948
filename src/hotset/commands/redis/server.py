"""Commands about the server as a whole."""

import time

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, NoReply, Status
from hotset.commands.dispatch.table import ADMIN, ALONE, FAST, NO_SCRIPT, READ, SECRET, Family, Keys
from hotset.commands.services.globs import matcher

family = Family("server")
family.container("CONFIG", "Read and change settings.")
family.container("MEMORY", "Inspect the use of memory.")
command = family.command


@command("TIME", arity=1, flags=FAST)
def time_(client: Client) -> list[str]:
    """Get the Unix time in seconds and microseconds."""
    return [str(part) for part in divmod(time.time_ns() // 1000, 1_000_000)]


@command("SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE]", arity=-1, flags=ADMIN | ALONE)
def shutdown(client: Client, *words: bytes) -> NoReply:
    """Finish the replies under way, and stop the server."""
    options = set(Options(words))
    if options - {b"nosave", b"save", b"now", b"force"} or options >= {b"nosave", b"save"}:
        raise CommandError(SYNTAX_ERROR)
    if b"save" in options and b"force" not in options and not client.host.persistence:
        raise CommandError("ERR this server has no --data-dir to save to; use SHUTDOWN NOSAVE")
    client.closing = True
    client.host.shut_down(saves=b"nosave" not in options)
    return NoReply()


@command("MEMORY USAGE key [SAMPLES count]", arity=-3, keys=Keys(2, 2, 1), flags=READ)
def memory_usage(client: Client, key: bytes, *words: bytes) -> int | None:
    """Get the bytes that a key and its value take."""
    for option in (options := Options(words)):
        if option != b"samples" or integer(options.value()) < 0:
            raise CommandError(SYNTAX_ERROR)
    description = client.db.describe(key)
    return description.size_bytes if description else None


@command("CONFIG GET pattern [pattern ...]", arity=-3, flags=ADMIN | NO_SCRIPT)
def config_get(client: Client, *patterns: bytes) -> dict[str, str]:
    """Get the settings whose names match."""
    matchers = [matcher(pattern.lower()) for pattern in patterns]
    return {
        name: value
        for name, value in client.host.configuration().items()
        if any(matches(name.encode()) for matches in matchers)
    }


@command("CONFIG SET name value [name value ...]", arity=-4, flags=ADMIN | NO_SCRIPT | SECRET)
def config_set(client: Client, *words: bytes) -> Status:
    """Change settings until the server stops."""
    if len(words) % 2:
        raise CommandError(SYNTAX_ERROR)
    texts = [word.decode(errors="surrogateescape") for word in words]
    changes = {name.lower(): value for name, value in zip(texts[::2], texts[1::2], strict=True)}
    if len(changes) < len(words) // 2:
        raise CommandError("ERR CONFIG SET failed - duplicate parameter")
    client.host.configure(changes)
    return OK


@command("CONFIG RESETSTAT", arity=2, flags=ADMIN | NO_SCRIPT)
def config_resetstat(client: Client) -> Status:
    """Reset the statistics."""
    client.host.reset_statistics()
    return OK
