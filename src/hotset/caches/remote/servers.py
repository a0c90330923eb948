"""The servers behind a URL, one or a cluster, reached through redis-py 5 or later.

Nothing connects until the first command, which also finds out whether the URL is a cluster's. No
command is sent again after a lost reply, since an increment may already have been made. It is sent
again only if the server cannot have run it: after a refused connection, or CLUSTERDOWN.

The versions of redis-py differ in their defaults. The `_*_options` functions make them behave
alike.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import ClusterDownError, RedisClusterException
from redis.retry import Retry

from hotset.caches.remote.pool import Pool, reraise_interruption_behind
from hotset.errors import CacheUnavailable, CounterOverflow, NotAnInteger, ValueTooLarge

Words: TypeAlias = Sequence[bytes | str | int]
Node: TypeAlias = tuple[str, int] | None  # a cluster node's address, or None for a single server

FAILURES = (redis.RedisError, RedisClusterException, OSError)

_REDIS_PY_MAJOR = int(redis.__version__.partition(".")[0])
_SCAN_STEP = 1000
_TOO_LARGE = re.compile(r"too large|max-value-size")


def public_url(url: str) -> str:
    """The URL without its password and options. Raise ValueError if it is not a server's."""
    if not isinstance(url, str):
        raise TypeError(f'url must be text, such as "redis://localhost", not {type(url).__name__}')
    parts = urlsplit(url)
    if parts.scheme not in ("redis", "rediss", "unix"):
        raise ValueError("the URL must begin with redis://, rediss:// or unix://")
    if re.search(r",\s*rediss?://", url):
        raise ValueError("give one URL. For a cluster, that of any node will do")
    if parts.scheme != "rediss" and re.search(r"(^|&)ssl_", parts.query):
        raise ValueError("a URL with TLS options must begin with rediss://")
    if parts.scheme != "unix" and not re.fullmatch(r"/?\d*", parts.path):
        raise ValueError("the URL's path must be a database's number; escape any / in a password")
    try:
        options = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:  # whose text may quote a piece of the password
        raise ValueError("the URL's port or options are not valid") from None
    for name in "ssl_ca_certs", "ssl_certfile", "ssl_keyfile":
        if name in options and not Path(options[name]).is_file():
            raise ValueError(f"the URL's {name}, {options[name]!r}, is not a file")
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _client_options(timeout: float) -> dict[str, Any]:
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


def _cluster_options(url: str) -> dict[str, Any]:
    options: dict[str, Any] = {"require_full_coverage": False}
    if _REDIS_PY_MAJOR < 6:  # which retries a command three times, whatever `retry` says
        options["cluster_error_retry_attempts"] = 0
    # The cluster's client would not pass the TLS options on to its pools.
    options["connection_pool_class"] = partial(Pool, **_tls_options(url))
    return options


def _tls_options(url: str) -> dict[str, Any]:
    """Check the certificate's host name, as redis-py 7 does, unless the URL says not to.

    By default redis-py 5 accepts a certificate for any host, and 6.0 fails on ssl_cert_reqs=none.
    """
    if _REDIS_PY_MAJOR >= 7 or urlsplit(url).scheme != "rediss":
        return {}
    given = parse_url(url)  # type: ignore[no-untyped-call]
    is_verified = given.get("ssl_cert_reqs") != "none"
    return {"ssl_check_hostname": is_verified and given.get("ssl_check_hostname", True)}


def _run_pipeline(client: Any, commands: Sequence[Words]) -> Any:
    with client.pipeline(transaction=False) as pipeline:
        for words in commands:
            pipeline.execute_command(*words)
        return pipeline.execute(raise_on_error=False)  # whose error would quote the value


class Servers:
    """Runs commands on the server that owns their keys, and raises hotset's own errors."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url, self._public_url = url, public_url(url)
        self._options = _client_options(timeout)
        self._pool: Any = Pool.from_url(url, **self._options)
        self._single: Any = redis.Redis(connection_pool=self._pool)
        self._single.auto_close_connection_pool = True
        self._pool.connection_kwargs.update(decode_responses=False, protocol=3, **_tls_options(url))
        try:
            self.new_connection(None)
        except TypeError as error:
            raise ValueError(f"the URL has an option that redis-py does not: {error}") from None
        self._detected: Any = None
        self._lock = threading.Lock()

    def run(self, *words: bytes | str | int) -> Any:
        return self._routed(lambda client: client.execute_command(*words))

    def run_all(self, commands: Sequence[Words]) -> list[Any]:
        """Run commands in a pipeline. If any is refused, raise that after all have run."""
        if len(commands) < 2:
            return [self.run(*words) for words in commands]
        replies: list[Any] = self._routed(lambda client: _run_pipeline(client, commands))
        if refused := [n for n, reply in enumerate(replies) if isinstance(reply, ClusterDownError)]:
            with self._translated():
                (client := self._client()).nodes_manager.initialize()
                again = _run_pipeline(client, [commands[number] for number in refused])
            for number, reply in zip(refused, again, strict=True):
                replies[number] = reply
        for reply in replies:
            if isinstance(reply, Exception):
                raise self.explained(reply) from reply
        return replies

    def run_everywhere(self, *words: str) -> list[Any]:
        """Run a command on every primary, and return their replies."""
        with self._translated():
            return [primary.execute_command(*words) for primary in self._primaries()]

    def scan(self, prefix: bytes, of_type: str | None = None) -> Iterator[list[bytes]]:
        """Yield the names that begin with the prefix, in batches. A name may come twice."""
        pattern = re.sub(rb"[][*?\\]", rb"\\\g<0>", prefix) + b"*"
        with self._translated():
            for primary in self._primaries():
                cursor = None
                while cursor != 0:
                    cursor, names = primary.scan(cursor or 0, pattern, _SCAN_STEP, _type=of_type)
                    yield names

    def node_of(self, name: bytes) -> Node:
        with self._translated():
            if (client := self._client()) is self._single:
                return None
            node = client.get_node_from_key(name)
            return node.host, node.port

    def new_connection(self, node: Node) -> Any:
        """A redis-py connection that is outside the pool, and not yet connected."""
        address = {"host": node[0], "port": node[1]} if node else {}
        return self._pool.connection_class(**self._pool.connection_kwargs | address)

    def close(self) -> None:
        # In redis-py 5, closing a client can leave its pools connected.
        self._single.close()
        self._pool.disconnect()
        self._close_if_cluster(self._detected)

    def _close_if_cluster(self, client: Any) -> None:
        if client not in (None, self._single):
            client.disconnect_connection_pools()
            client.close()

    def explained(self, error: Exception) -> Exception:
        """The error that a cache's caller gets for one of redis-py's."""
        reraise_interruption_behind(error)
        text, is_refusal = str(error), isinstance(error, redis.ResponseError)
        if is_refusal and "not an integer" in text:
            return NotAnInteger("the key's value is not a 64-bit integer")
        if is_refusal and "would overflow" in text:
            return CounterOverflow("the sum would not fit in 64 bits")
        if is_refusal and text.startswith("WRONGTYPE"):
            return TypeError("the key holds a hash, a list or a set, and not a value")
        if is_refusal and _TOO_LARGE.search(text):
            return ValueTooLarge(text)
        if is_refusal and "max-key-size" in text:
            return ValueError(text)
        return CacheUnavailable(f"{self._public_url} is unavailable: {self._cause(error)}")

    def _cause(self, error: Exception) -> str:
        text, has_replied = str(error), self._detected is not None
        if isinstance(error, redis.AuthenticationError) and "HELLO" in text:
            return "it needs a password, as in redis://:password@host"
        if isinstance(error, redis.InvalidResponse) and not has_replied:
            return "it does not speak the Redis protocol on this port"
        is_plain = self._url.startswith("redis:")
        if is_plain and not has_replied and re.search("closed by server|reset by peer", text):
            return f"{text.rstrip('.')}. If it uses TLS, the URL must begin with rediss://"
        return text

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise self.explained(error) from error

    def _routed(self, call: Callable[[Any], Any]) -> Any:
        """Call with the client, and again with a fresh map of the cluster if nothing was run.

        A node that refuses a connection has run nothing, and may have left its cluster.
        """
        with self._translated():
            client = self._client()
            try:
                return call(client)
            except ClusterDownError:  # from a node that may have been cut off, and replaced
                pass
            except redis.ConnectionError as error:
                if client is self._single or not isinstance(
                    error.__context__, ConnectionRefusedError
                ):
                    raise
            client.nodes_manager.initialize()
            return call(client)

    def _client(self) -> Any:
        """redis-py's client for one server or for a cluster, whichever the URL leads to."""
        if self._detected is None:
            detected = self._single  # each thread asks, so that none waits out another's timeout
            if detected.execute_command("HELLO", 3)[b"mode"] == b"cluster":
                options = self._options | _cluster_options(self._url)
                detected = redis.RedisCluster.from_url(self._url, **options)
            with self._lock:
                self._detected = detected if self._detected is None else self._detected
            if detected is not self._detected:  # another thread's came first
                self._close_if_cluster(detected)
        return self._detected

    def _primaries(self) -> list[Any]:
        if (client := self._client()) is self._single:
            return [client]
        client.nodes_manager.initialize()  # a node that has just joined may have keys
        return [client.get_redis_connection(node) for node in client.get_primaries()]
