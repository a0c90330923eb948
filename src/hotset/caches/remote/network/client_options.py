"""Options that make the versions of redis-py, whose defaults differ, behave alike."""

import inspect
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import AbstractConnection, parse_url
from redis.retry import Retry

from hotset.caches.remote.network.pool import Pool

_REDIS_PY_MAJOR = int(redis.__version__.partition(".")[0])


def client_options(timeout: float) -> dict[str, Any]:
    options: dict[str, Any] = {
        "protocol": 3,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "max_connections": 2**31,  # one for each thread that is in a call
    }
    # In 5.0.0 an error reply, such as an older Redis gives to CLIENT SETINFO, makes a reference
    # cycle that keeps the caller's arguments alive.
    if redis.__version__ == "5.0.0":
        options.update(lib_name=None, lib_version=None)
    if _REDIS_PY_MAJOR >= 7:  # which would ask each server for maintenance notifications
        from redis.maint_notifications import MaintNotificationsConfig

        options["maint_notifications_config"] = MaintNotificationsConfig(enabled=False)
    return options


def proxy_options() -> dict[str, Any]:
    """Without HELLO and CLIENT SETINFO, at which twemproxy closes the connection."""
    if "driver_info" in inspect.signature(AbstractConnection.__init__).parameters:
        return {"protocol": 2, "driver_info": None}
    return {"protocol": 2, "lib_name": None, "lib_version": None}


def cluster_options(url: str) -> dict[str, Any]:
    options: dict[str, Any] = {"require_full_coverage": False}
    if _REDIS_PY_MAJOR < 6:  # which retries a command three times, whatever `retry` says
        options["cluster_error_retry_attempts"] = 0
    # The cluster's client would not pass the TLS options on to its pools.
    options["connection_pool_class"] = partial(Pool, **tls_options(url))
    return options


def tls_options(url: str) -> dict[str, Any]:
    """Check the certificate's host name, as redis-py 7 does, unless the URL says not to.

    By default redis-py 5 accepts a certificate for any host, and 6.0 fails on ssl_cert_reqs=none.
    """
    if _REDIS_PY_MAJOR >= 7 or urlsplit(url).scheme != "rediss":
        return {}
    given = parse_url(url)  # type: ignore[no-untyped-call]
    is_verified = given.get("ssl_cert_reqs") != "none"
    return {"ssl_check_hostname": is_verified and given.get("ssl_check_hostname", True)}
