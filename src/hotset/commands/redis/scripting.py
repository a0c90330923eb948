"""EVAL and SCRIPT."""

from collections.abc import Callable

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import NO_FLAGS, NO_SCRIPT, READ, Family, Flag

family = Family("scripting")
family.container("SCRIPT", "Manage the scripts that the server knows.")
command = family.command


def _runner(*, is_by_sha: bool, is_read_only: bool) -> Callable[..., object]:
    def run(client: Client, given: bytes, count: bytes, *words: bytes) -> object:
        keys, scripts = 1 if count == b"1" else integer(count), client.host.scripts
        if keys < 0:
            raise CommandError("ERR Number of keys can't be negative")
        if keys > len(words):
            raise CommandError("ERR Number of keys can't be greater than number of args")
        if not (script := scripts.find(given) if is_by_sha else scripts.learn(client, given)):
            raise CommandError("NOSCRIPT No matching script.")
        return scripts.interpreter_for(client).run(client, script, words, keys, is_read_only)

    return run


for _syntax, _summary in [
    ("EVAL script", "Run a Lua script as one step."),
    ("EVAL_RO script", "Run a Lua script that may not write."),
    ("EVALSHA sha1", "Run a script that the server knows."),
    ("EVALSHA_RO sha1", "Run a script that the server knows, and that may not write."),
]:
    family.declare(
        f"{_syntax} numkeys [key [key ...]] [arg [arg ...]]",
        _runner(is_by_sha="SHA" in _syntax, is_read_only="_RO" in _syntax),
        _summary,
        arity=-3,
        flags=NO_SCRIPT | Flag.MOVABLEKEYS | (READ if "_RO" in _syntax else NO_FLAGS),
    )


@command("SCRIPT LOAD script", arity=3, flags=NO_SCRIPT)
def load(client: Client, source: bytes) -> bytes:
    """Keep a script for EVALSHA, and get its SHA-1."""
    client.host.scripts.keep(script := client.host.scripts.learn(client, source))
    return script.sha


@command("SCRIPT EXISTS sha1 [sha1 ...]", arity=-3, flags=NO_SCRIPT)
def exists(client: Client, *shas: bytes) -> list[bool]:
    """Say which scripts the server knows."""
    return [client.host.scripts.find(sha) is not None for sha in shas]


@command("SCRIPT FLUSH [ASYNC | SYNC]", arity=-2, flags=NO_SCRIPT)
def flush(client: Client, *words: bytes) -> Status:
    """Forget all scripts."""
    if list(Options(words)) not in ([], [b"async"], [b"sync"]):
        raise CommandError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
    client.host.scripts.flush()
    return OK


@command("SCRIPT KILL", arity=2, flags=NO_SCRIPT)
def kill(client: Client) -> Status:
    """Do nothing, since a script is stopped after a second anyway."""
    raise CommandError("NOTBUSY No scripts in execution right now.")
