"""The servers behind a URL, one or a cluster, through redis-py. It connects when first used."""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import ClusterDownError, RedisClusterException
from redis.maint_notifications import MaintNotificationsConfig
from redis.retry import Retry

from hotset.errors import CacheUnavailable, CounterOverflow, NotAnInteger, ValueTooLarge

Words: TypeAlias = Sequence[bytes | str | int]
Node: TypeAlias = tuple[str, int] | None  # of a cluster

FAILURES = (redis.RedisError, RedisClusterException, OSError)

_SCAN_STEP = 1000
_TOO_LARGE = re.compile(r"too large|max-value-size")


def public_url(url: str) -> str:
    """Without its password and options. ValueError if it is no server's URL."""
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


def _run_pipeline(client: Any, commands: Sequence[Words]) -> Any:
    with client.pipeline(transaction=False) as pipeline:
        for words in commands:
            pipeline.execute_command(*words)
        return pipeline.execute(raise_on_error=False)  # whose error would quote the value


class Servers:
    """Nothing is sent twice, since an increment whose reply was lost may have been made."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url, self._public_url = url, public_url(url)
        self._options: dict[str, Any] = {
            "protocol": 3,
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": Retry(NoBackoff(), 0),
            "max_connections": 2**31,  # one for each thread that is in a call
            "maint_notifications_config": MaintNotificationsConfig(enabled=False),
        }
        self._single: Any = redis.Redis.from_url(url, **self._options)
        self._pool = self._single.connection_pool
        self._pool.connection_kwargs.update(decode_responses=False, protocol=3)
        try:
            self.new_connection(None)
        except TypeError as error:
            raise ValueError(f"the URL has an option that redis-py does not: {error}") from None
        self._found: Any = None
        self._lock = threading.Lock()

    def run(self, *words: bytes | str | int) -> Any:
        return self._routed(lambda client: client.execute_command(*words))

    def run_all(self, commands: Sequence[Words]) -> list[Any]:
        """In a pipeline. All are run, and then the first refusal is raised."""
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
        with self._translated():
            return [primary.execute_command(*words) for primary in self._primaries()]

    def scan(self, prefix: bytes, of_type: str | None = None) -> Iterator[list[bytes]]:
        """The names that begin with the prefix, some at a time. One may come twice."""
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
        """Outside the pool, and not yet connected."""
        address = {"host": node[0], "port": node[1]} if node else {}
        return self._pool.connection_class(**self._pool.connection_kwargs | address)

    def close(self) -> None:
        self._single.close()
        if self._found is not None:
            self._found.close()

    def explained(self, error: Exception) -> Exception:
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
        text, has_replied = str(error), self._found is not None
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
        """A node that refuses a connection has run nothing, and may have left its cluster."""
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
        if self._found is None:
            found = self._single  # each thread asks, so that none waits out another's timeout
            if found.execute_command("HELLO", 3)[b"mode"] == b"cluster":
                options = {"require_full_coverage": False, **self._options}
                found = redis.RedisCluster.from_url(self._url, **options)
            with self._lock:
                self._found = found if self._found is None else self._found
        return self._found

    def _primaries(self) -> list[Any]:
        if (client := self._client()) is self._single:
            return [client]
        client.nodes_manager.initialize()  # a node that has just joined may have keys
        return [client.get_redis_connection(node) for node in client.get_primaries()]
