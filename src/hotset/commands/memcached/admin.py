"""memcached's commands about the connection and the server."""

import os
import resource
import sys
import time

from hotset import __version__
from hotset.commands.dispatch.client import Client, Limits
from hotset.commands.dispatch.passwords import is_password
from hotset.commands.dispatch.results import OK, CommandError, NoReply, Several, Status
from hotset.commands.dispatch.table import (
    ADMIN,
    ITEM_COMMANDS,
    LOADING,
    NO_AUTH,
    REMOVE,
    SECRET,
    Family,
)
from hotset.commands.memcached.delayed_flush import DelayedFlush
from hotset.commands.services.peers import Cluster
from hotset.commands.stats.status import ServerStatus

# Clients parse it as three numbers, and choose what to expect by them.
MEMCACHED_VERSION = "1.6.0"

_LONGEST_RELATIVE_SECONDS = 30 * 86_400
_STORING = ("set", "add", "replace", "cas", "append", "prepend")

command = Family("memcached", ITEM_COMMANDS).command


@command("AUTH credentials", arity=2, flags=NO_AUTH | SECRET | LOADING)
def auth(client: Client, credentials: bytes) -> Status:
    """Give any user name, a space and the password, as the value of a first set."""
    password = client.limits.password
    if password is not None and not is_password(credentials.partition(b" ")[2], password):
        raise CommandError("ERR authentication failure")
    client.authenticated = True
    return Status("STORED")


@command("VERSION", arity=-1, flags=LOADING)
def version(client: Client, *_: bytes) -> Status:
    """Get the version of memcached whose protocol this is."""
    return Status(f"VERSION {MEMCACHED_VERSION}")


@command("VERBOSITY level", arity=2, flags=LOADING)
def verbosity(client: Client, level: bytes) -> Status:
    """Do nothing. The log's level is a setting."""
    _number(level, "ERR bad command line format")
    return OK


@command("QUIT", arity=-1, flags=NO_AUTH | LOADING)
def quit_(client: Client, *_: bytes) -> NoReply:
    """Close the connection."""
    client.closing = True
    return NoReply()


class MemcachedCommands:
    def __init__(
        self, status: ServerStatus, delayed: DelayedFlush, cluster: Cluster | None
    ) -> None:
        self._status, self._delayed, self._cluster = status, delayed, cluster

    @command("FLUSH_ALL [exptime]", arity=-1, flags=REMOVE)
    def flush_all(self, client: Client, exptime: bytes = b"0", *_: bytes) -> object:
        """Remove all keys from database 0, now or later."""
        seconds: float = _number(exptime, "ERR invalid exptime argument")
        if seconds > _LONGEST_RELATIVE_SECONDS:
            seconds -= time.time()
        self._delayed.schedule(seconds if seconds > 0 else None)
        if seconds <= 0 and self._cluster:
            return self._cluster.flush(everywhere=True)
        if seconds <= 0:
            client.db.clear()
            client.has_strict_reply = True
        return OK

    @command("STATS [group]", arity=-1, flags=ADMIN | LOADING)
    def stats(self, client: Client, group: bytes = b"", *_: bytes) -> Several | Status:
        """Get figures about the server, or with reset start them again."""
        status = self._status
        if group == b"reset":
            status.reset()
            return Status("RESET")
        if group not in (b"", b"settings", b"items", b"slabs", b"sizes", b"cachedump"):
            raise CommandError("ERROR")
        figures = {} if group else _figures(status)
        if group == b"settings":
            figures = _settings(status, client.limits)
        lines = [*(f"STAT {name} {value}" for name, value in figures.items()), "END"]
        return Several(map(Status, lines))


def _number(word: bytes, error: str) -> int:
    if not (word.removeprefix(b"-").isdigit() and len(word) < 12):
        raise CommandError(error)
    return int(word)


def _settings(status: ServerStatus, limits: Limits) -> dict[str, object]:
    activity = status.activity()
    return {
        "maxbytes": status.header.max_bytes,
        "maxconns": activity.max_connections,
        "num_threads": activity.threads,
        "item_size_max": limits.max_value_size,
        "evictions": "on",
        "cas_enabled": "yes",
        "binding_protocol": "ascii",
    }


def _figures(status: ServerStatus) -> dict[str, object]:
    activity, statistics = status.activity(), status.store()
    usage = resource.getrusage(resource.RUSAGE_SELF)
    calls = {label: timing.calls for label, timing in status.command_timings().items()}
    return {
        "pid": os.getpid(),
        "uptime": int(activity.uptime),
        "time": int(time.time()),
        "version": MEMCACHED_VERSION,
        "hotset_version": __version__,
        "pointer_size": sys.maxsize.bit_length() + 1,
        "rusage_user": f"{usage.ru_utime:.6f}",
        "rusage_system": f"{usage.ru_stime:.6f}",
        "max_connections": activity.max_connections,
        "curr_connections": activity.connections,
        "total_connections": activity.total_connections,
        "rejected_connections": activity.rejected_connections,
        "cmd_get": statistics.hits + statistics.misses,
        "cmd_set": sum(calls.get(name, 0) for name in _STORING),
        "cmd_flush": calls.get("flush_all", 0),
        "cmd_touch": sum(calls.get(name, 0) for name in ("touch", "gat", "gats")),
        "get_hits": statistics.hits,
        "get_misses": statistics.misses,
        "bytes_read": activity.total_received,
        "bytes_written": activity.total_sent,
        "limit_maxbytes": status.header.max_bytes,
        "threads": activity.threads,
        "bytes": statistics.size_bytes,
        "curr_items": statistics.databases[0].entries,
        "evictions": statistics.evictions,
        "reclaimed": statistics.expirations,
    }
