"""Makes redis-py safe from exceptions that signal handlers raise in the middle of a command.

redis-py gives a connection back to its pool in a `finally` clause. If the command was sent and its
reply was not yet read, the next command would get that reply: another key's value. It also takes a
handler's TimeoutError for the socket's own, and raises one of its errors in its place.
"""

import sys
from typing import Any
from weakref import WeakSet

import redis
from redis.connection import HiredisRespSerializer
from redis.utils import HIREDIS_AVAILABLE

from hotset.caches.loading.interruptions import reraise_interruption


class _Packer(HiredisRespSerializer):
    """hiredis crashes if a handler raises while it formats an integer, so it is given none."""

    def pack(self, *words: Any) -> Any:
        encoded: list[Any] = [b"%d" % each if isinstance(each, int) else each for each in words]
        return super().pack(*encoded)


class Pool(redis.ConnectionPool):
    """Disconnects a connection whose command ended in anything but a reply."""

    def __init__(self, **options: Any) -> None:
        if HIREDIS_AVAILABLE:
            options["command_packer"] = _Packer()  # type: ignore[no-untyped-call]
        super().__init__(**options)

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


def reraise_interruption_behind(error: BaseException) -> None:
    """Raise the signal handler's exception that this is, or that redis-py replaced with this."""
    reraise_interruption(error)
    if error.__context__ is not None and _arose_in_this_call(error.__context__):
        reraise_interruption_behind(error.__context__)


def _arose_in_this_call(error: BaseException) -> bool:
    """False for an earlier one, which the cache's caller is in the middle of handling."""
    module = error.__traceback__ and error.__traceback__.tb_frame.f_globals.get("__name__")
    return str(module).startswith(("redis.", "hotset.caches.remote."))
