"""Makes redis-py safe from exceptions that signal handlers raise in the middle of a command.

redis-py gives a connection back to its pool in a `finally` clause. If the command was sent and its
reply was not yet read, the next command would get that reply: another key's value. It also takes a
handler's TimeoutError for the socket's own, and raises one of its errors in its place.
"""

import os
import select
import sys
from typing import Any
from weakref import WeakSet

import redis
from redis.connection import HiredisRespSerializer
from redis.exceptions import RedisClusterException
from redis.utils import HIREDIS_AVAILABLE

from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.loading.patching import are_threads_greenlets

FAILURES = (redis.RedisError, RedisClusterException, OSError)

# redis-py would write a pipeline 6 kB at a time, and wait for a busy program's GIL after each.
_WRITE_SIZE = 1024 * 1024


class _Packer(HiredisRespSerializer):
    """hiredis crashes if a handler raises while it formats an integer, so it is given none."""

    def pack(self, *words: Any) -> Any:
        encoded: list[Any] = [b"%d" % each if isinstance(each, int) else each for each in words]
        return super().pack(*encoded)


class Pool(redis.ConnectionPool):
    """Disconnects a connection whose command ended in anything but a reply."""

    _generation = 0

    def __init__(self, **options: Any) -> None:
        if HIREDIS_AVAILABLE:
            options["command_packer"] = _Packer()  # type: ignore[no-untyped-call]
        super().__init__(**options)

    def make_connection(self) -> Any:
        connection: Any = close_in_children(super().make_connection())
        connection._buffer_cutoff = _WRITE_SIZE
        connection.generation = self._generation
        return connection

    def get_connection(self, *arguments: Any, **options: Any) -> Any:
        connection: Any = super().get_connection(*arguments, **options)
        if connection.generation != self._generation:
            connection.disconnect()  # its next command connects it again
            connection.generation = self._generation
        return connection

    def reconnect(self) -> None:
        """Have each connection be opened anew before its next command, and disturb none in use."""
        self._generation += 1

    def reset(self) -> None:
        super().reset()
        # So a connection is closed if an interruption keeps it from being given back at all.
        self._in_use_connections: Any = WeakSet()

    def release(self, connection: Any) -> None:
        error = sys.exception()
        if (
            error is not None
            and _arose_in_this_call(error)
            and not isinstance(error, redis.ResponseError)
        ):
            connection.disconnect()
        super().release(connection)


_connections: WeakSet[Any] = WeakSet()


def close_in_children(connection: Any) -> Any:
    """A greenlet survives a fork. One that was waiting for a reply would take the parent's."""
    if are_threads_greenlets():
        _connections.add(connection)
    return connection


def _close_inherited() -> None:
    for connection in list(_connections):
        connection.disconnect()  # which leaves the parent's open


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)


def follow_patches() -> None:
    """eventlet removes `select.poll`, and redis-py 8 looks for it only when it is imported."""
    if parser := sys.modules.get("redis._parsers.hiredis"):
        vars(parser)["_HAS_POLL"] = hasattr(select, "poll")


def reraise_interruption_behind(error: BaseException) -> None:
    """Raise the signal handler's exception that this is, or that redis-py replaced with this."""
    reraise_interruption(error)
    if error.__context__ is not None and _arose_in_this_call(error.__context__):
        reraise_interruption_behind(error.__context__)


def _arose_in_this_call(error: BaseException) -> bool:
    """False for an earlier one, which the cache's caller is in the middle of handling."""
    module = error.__traceback__ and error.__traceback__.tb_frame.f_globals.get("__name__")
    return str(module).startswith(("redis.", "hotset.caches.remote."))
