"""memcached's commands about the connection and the server."""

import os
import resource
import sys
import time

from hotset import __version__
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, NoReply, Several, Status
from hotset.commands.dispatch.table import ADMIN, ITEM_COMMANDS, NO_AUTH, SECRET, WRITE, Family
from hotset.commands.host import Host, is_password

# Clients parse it as three numbers, and choose what to expect by them.
MEMCACHED_VERSION = "1.6.0"

_LONGEST_RELATIVE_SECONDS = 30 * 86_400
_STORING = ("set", "add", "replace", "cas", "append", "prepend")

command = Family("memcached", ITEM_COMMANDS).command


@command("AUTH credentials", arity=2, flags=NO_AUTH | SECRET)
def auth(client: Client, credentials: bytes) -> Status:
    """Give any user name, a space and the password, as the value of a first set."""
    password = client.host.password
    if password is not None and not is_password(credentials.partition(b" ")[2], password):
        raise CommandError("ERR authentication failure")
    client.authenticated = True
    return Status("STORED")


@command("VERSION", arity=-1)
def version(client: Client, *_: bytes) -> Status:
    """Get the version of memcached whose protocol this is."""
    return Status(f"VERSION {MEMCACHED_VERSION}")


@command("VERBOSITY level", arity=2)
def verbosity(client: Client, level: bytes) -> Status:
    """Do nothing. The log's level is a setting."""
    _number(level, "ERR bad command line format")
    return OK


@command("QUIT", arity=-1, flags=NO_AUTH)
def quit_(client: Client, *_: bytes) -> NoReply:
    """Close the connection."""
    client.closing = True
    return NoReply()


@command("FLUSH_ALL [exptime]", arity=-1, flags=WRITE)
def flush_all(client: Client, exptime: bytes = b"0", *_: bytes) -> object:
    """Remove all keys from database 0, now or later."""
    seconds: float = _number(exptime, "ERR invalid exptime argument")
    if seconds > _LONGEST_RELATIVE_SECONDS:
        seconds -= time.time()
    client.host.schedule_flush(seconds if seconds > 0 else None)
    if seconds <= 0 and client.host.cluster:
        return client.host.cluster.flush(everywhere=True)
    if seconds <= 0:
        client.db.clear()
    return OK


@command("STATS [group]", arity=-1, flags=ADMIN)
def stats(client: Client, group: bytes = b"", *_: bytes) -> Several | Status:
    """Get figures about the server, or with reset start them again."""
    host = client.host
    if group == b"reset":
        host.reset_statistics()
        return Status("RESET")
    if group not in (b"", b"settings", b"items", b"slabs", b"sizes", b"cachedump"):
        raise CommandError("ERROR")
    figures = _settings(host) if group == b"settings" else {} if group else _figures(host)
    lines = [*(f"STAT {name} {value}" for name, value in figures.items()), "END"]
    return Several(map(Status, lines))


def _number(word: bytes, error: str) -> int:
    if not (word.removeprefix(b"-").isdigit() and len(word) < 12):
        raise CommandError(error)
    return int(word)


def _settings(host: Host) -> dict[str, object]:
    activity = host.activity()
    return {
        "maxbytes": host.store.header.max_bytes,
        "maxconns": activity.max_connections,
        "num_threads": activity.threads,
        "item_size_max": host.limits.max_value_size,
        "evictions": "on",
        "cas_enabled": "yes",
        "binding_protocol": "ascii",
    }


def _figures(host: Host) -> dict[str, object]:
    activity, statistics = host.activity(), host.store.statistics()
    usage = resource.getrusage(resource.RUSAGE_SELF)
    calls = {label: timing.calls for label, timing in host.observer.commands.read().items()}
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
        "limit_maxbytes": host.store.header.max_bytes,
        "threads": activity.threads,
        "bytes": statistics.size_bytes,
        "curr_items": statistics.databases[0].keys,
        "evictions": statistics.evictions,
        "reclaimed": statistics.expirations,
    }
