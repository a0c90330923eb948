"""EVAL and SCRIPT."""

from hotset.commands.arguments import Options, integer
from hotset.commands.client import Client
from hotset.commands.results import OK, CommandError, Status
from hotset.commands.scripts import Script
from hotset.commands.table import NO_SCRIPT, READ, Family, Flag

_RUNS = NO_SCRIPT | Flag.MOVABLEKEYS
_ARGUMENTS = "numkeys [key [key ...]] [arg [arg ...]]"

family = Family("scripting")
family.container("SCRIPT", "Manage the scripts that the server knows.")
command = family.command


@command(f"EVAL script {_ARGUMENTS}", arity=-3, flags=_RUNS)
def eval_(client: Client, source: bytes, count: bytes, *words: bytes) -> object:
    """Run a Lua script as one step."""
    keys, scripts = _key_count(count, words), client.host.scripts
    return scripts.run(client, scripts.learn(client, source), words, keys, False)


@command(f"EVAL_RO script {_ARGUMENTS}", arity=-3, flags=_RUNS | READ)
def eval_ro(client: Client, source: bytes, count: bytes, *words: bytes) -> object:
    """Run a Lua script that may not write."""
    keys, scripts = _key_count(count, words), client.host.scripts
    return scripts.run(client, scripts.learn(client, source), words, keys, True)


@command(f"EVALSHA sha1 {_ARGUMENTS}", arity=-3, flags=_RUNS)
def evalsha(client: Client, sha: bytes, count: bytes, *words: bytes) -> object:
    """Run a script that the server knows."""
    keys = _key_count(count, words)
    return client.host.scripts.run(client, _known(client, sha), words, keys, False)


@command(f"EVALSHA_RO sha1 {_ARGUMENTS}", arity=-3, flags=_RUNS | READ)
def evalsha_ro(client: Client, sha: bytes, count: bytes, *words: bytes) -> object:
    """Run a script that the server knows, and that may not write."""
    keys = _key_count(count, words)
    return client.host.scripts.run(client, _known(client, sha), words, keys, True)


def _key_count(word: bytes, words: tuple[bytes, ...]) -> int:
    count = 1 if word == b"1" else integer(word)
    if count < 0:
        raise CommandError("ERR Number of keys can't be negative")
    if count > len(words):
        raise CommandError("ERR Number of keys can't be greater than number of args")
    return count


def _known(client: Client, sha: bytes) -> Script:
    if not (script := client.host.scripts.find(sha)):
        raise CommandError("NOSCRIPT No matching script.")
    return script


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
