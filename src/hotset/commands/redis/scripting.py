"""EVAL and SCRIPT."""

from collections.abc import Callable

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import LOADING, NO_FLAGS, NO_SCRIPT, READ, VALUES, Family, Flag
from hotset.commands.lua.script_cache import Scripts

family = Family("scripting")
family.container("SCRIPT", "Manage the scripts that the server knows.")
command = family.command


def _runner(syntax: str, summary: str) -> Callable[..., object]:
    """Declare one of EVAL's forms, and return its method."""
    is_by_sha, is_read_only = "SHA" in syntax, "_RO" in syntax

    def run(
        self: "ScriptCommands", client: Client, given: bytes, count: bytes, *words: bytes
    ) -> object:
        keys, scripts = 1 if count == b"1" else integer(count), self._scripts
        if keys < 0:
            raise CommandError("ERR Number of keys can't be negative")
        if keys > len(words):
            raise CommandError("ERR Number of keys can't be greater than number of args")
        if not (script := scripts.find(given) if is_by_sha else scripts.learn(client, given)):
            raise CommandError("NOSCRIPT No matching script.")
        return scripts.interpreter_for(client).run(client, script, words, keys, is_read_only)

    family.declare(
        f"{syntax} numkeys [key [key ...]] [arg [arg ...]]",
        run,
        summary,
        arity=-3,
        flags=NO_SCRIPT | Flag.MOVABLEKEYS | VALUES | (READ if is_read_only else NO_FLAGS),
    )
    return run


class ScriptCommands:
    def __init__(self, scripts: Scripts) -> None:
        self._scripts = scripts

    eval = _runner("EVAL script", "Run a Lua script as one step.")
    eval_ro = _runner("EVAL_RO script", "Run a Lua script that may not write.")
    evalsha = _runner("EVALSHA sha1", "Run a script that the server knows.")
    evalsha_ro = _runner(
        "EVALSHA_RO sha1", "Run a script that the server knows, and that may not write."
    )

    @command("SCRIPT LOAD script", arity=3, flags=NO_SCRIPT | LOADING)
    def load(self, client: Client, source: bytes) -> bytes:
        """Keep a script for EVALSHA, and get its SHA-1."""
        self._scripts.keep(script := self._scripts.learn(client, source))
        return script.sha

    @command("SCRIPT EXISTS sha1 [sha1 ...]", arity=-3, flags=NO_SCRIPT | LOADING)
    def exists(self, client: Client, *shas: bytes) -> list[bool]:
        """Say which scripts the server knows."""
        return [self._scripts.find(sha) is not None for sha in shas]

    @command("SCRIPT FLUSH [ASYNC | SYNC]", arity=-2, flags=NO_SCRIPT | LOADING)
    def flush(self, client: Client, *words: bytes) -> Status:
        """Forget all scripts."""
        if list(Options(words)) not in ([], [b"async"], [b"sync"]):
            raise CommandError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
        self._scripts.flush()
        return OK

    @command("SCRIPT KILL", arity=2, flags=NO_SCRIPT | LOADING)
    def kill(self, client: Client) -> Status:
        """Do nothing, since a script is stopped after a second anyway."""
        raise CommandError("NOTBUSY No scripts in execution right now.")
