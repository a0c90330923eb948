"""The servers behind a URL, reached through redis-py 5 or later.

They may be one server, a cluster, a proxy, or a primary that Sentinels name. Nothing connects until
the first command, which also finds out which it is, and its dialect.

No command is sent again after a lost reply, since an increment may already have been made. It is
sent again only if the server cannot have run it: after a refused connection, CLUSTERDOWN, READONLY,
or a typed command that an older hotset does not know.

READONLY means that the server has become a replica. Its host name may by now lead to the new
primary, so all connections are opened anew.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeAlias

import redis
from redis.crc import key_slot
from redis.exceptions import ClusterDownError

from hotset.caches.loading.interruptions import signal_safe
from hotset.caches.remote.network.client_options import (
    client_options,
    cluster_options,
    proxy_options,
    tls_options,
)
from hotset.caches.remote.network.dialects import UNTYPED, Dialect, Words
from hotset.caches.remote.network.pool import (
    FAILURES,
    Pool,
    close_in_children,
    follow_patches,
    reraise_interruption_behind,
)
from hotset.caches.remote.network.sentinel import Sentinels
from hotset.caches.remote.network.urls import Address, Location
from hotset.errors import CacheUnavailable, CounterOverflow, NotAnInteger, ValueTooLarge

Node: TypeAlias = Address | None  # a cluster node's address, or None for a single server

_SCAN_STEP = 1000
# A server that stays a replica refuses every write, and each reconnection empties the near cache.
_RECONNECT_SECONDS = 0.25

_TOO_LARGE = re.compile(r"too large|max-value-size")
_CLOSED = re.compile(r"closed by server|reset by peer")
_READ_ONLY = re.compile(r"against a read only (replica|slave)")
_REDIRECTION = re.compile(r"^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN) ")
_TYPED = "|".join(UNTYPED)
_UNKNOWN_TYPED = re.compile(rf"unknown command '({_TYPED})'|({_TYPED}) command doesn't exist")


def _run_pipeline(client: Any, commands: Sequence[Words]) -> Any:
    """The replies, among which a refusal is an exception."""
    if len(commands) == 1:
        try:
            return [client.execute_command(*commands[0])]
        except redis.ResponseError as error:
            reraise_interruption_behind(error)
            return [error.with_traceback(None)]  # which would make a reference cycle
    with client.pipeline(transaction=False) as pipeline:
        for words in commands:
            pipeline.execute_command(*words)
        return pipeline.execute(raise_on_error=False)  # whose error would quote the value


def replace_at(places: Sequence[int], replies: list[Any], new_replies: list[Any]) -> None:
    for place, reply in zip(places, new_replies, strict=True):
        replies[place] = reply


def _close(client: Any) -> None:
    """In redis-py 5, closing a client can leave its pools connected."""
    if isinstance(client, redis.RedisCluster):
        client.disconnect_connection_pools()  # type: ignore[no-untyped-call]
    else:
        client.connection_pool.disconnect()
    client.close()


def _says(pattern: re.Pattern[str], reply: object) -> bool:
    return isinstance(reply, Exception) and bool(pattern.search(str(reply)))


class Servers:
    """Runs commands on the server that owns their keys, and raises hotset's own errors.

    Attributes:
        dialect: What the servers take. It is known once `is_detected`.
        on_reconnect: Are called when connections that are outside the pool must be opened anew.
        is_closed: Commands still run, so that claims are released, but leave no connection open.
    """

    def __init__(self, location: Location, timeout: float) -> None:
        follow_patches()
        self.dialect, self.is_closed = Dialect.REDIS, False
        self.on_reconnect: list[Callable[[], None]] = []
        self._url, self._public_url, service = location
        self._options = client_options(timeout)
        self._single = self._new_client()
        try:
            self.new_connection(None)
        except TypeError as error:
            raise ValueError(f"the URL has an option that redis-py does not: {error}") from None
        self._has_sentinels = service is not None
        if service:
            pool = self._single.connection_pool
            plain = pool.connection_class, pool.connection_kwargs
            pool.connection_class = Sentinels(service, *plain, self._reconnect).connection_class()
        self._detected: Any = None
        self._reconnected_at = -_RECONNECT_SECONDS
        self._lock = signal_safe(threading.Lock())

    @property
    def is_detected(self) -> bool:
        return self._detected is not None

    @property
    def is_cluster(self) -> bool:
        return self._detected is not None and self._detected is not self._single

    def detect(self) -> None:
        """Find out what is behind the URL, unless that is known."""
        with self._translated():
            self._client()

    def run(self, *words: bytes | str | int) -> Any:
        return self.run_all([words])[0]

    def run_all(self, commands: Sequence[Words]) -> list[Any]:
        """Run commands in a pipeline. If any is refused, raise that after all have run."""
        if not commands:
            return []
        replies = self._routed(commands)
        if places := self.places_to_repeat(replies):
            if self.is_cluster:
                with self._translated():
                    self._detected.nodes_manager.initialize()
            again = self._routed([commands[place] for place in places])
            replace_at(places, replies, again)
        return self.checked(replies)

    def run_on(self, node: Node, commands: Sequence[Words]) -> list[Any]:
        """Do as `run_all` does, for commands that may be repeated and are all for one node.

        It leaves out the routing of redis-py's cluster client, which costs more than a command.
        """
        if not (node and (its := self._detected.get_node(*node))):
            return self.run_all(commands)
        with self._translated():
            client = self._detected.get_redis_connection(its)
            replies = _run_pipeline(client, self.dialect.reworded(commands))
        places = self.places_to_repeat(replies)
        replace_at(places, replies, self.run_all([commands[place] for place in places]))
        return self.checked(replies)

    def places_to_repeat(self, replies: list[Any]) -> Sequence[int]:
        """Act on refusals that show that the servers have changed, and say what to send again."""
        if not any(isinstance(reply, Exception) for reply in replies):
            return ()
        if not self.is_cluster and any(_says(_READ_ONLY, reply) for reply in replies):
            if monotonic() > self._reconnected_at + _RECONNECT_SECONDS:
                self._reconnect()
            return range(len(replies))  # its reads too, which were a replica's
        if any(_says(_UNKNOWN_TYPED, reply) for reply in replies):
            self.dialect = Dialect.REDIS
        return [
            place
            for place, reply in enumerate(replies)
            if _says(_UNKNOWN_TYPED, reply)
            or (self.is_cluster and _says(_REDIRECTION, reply))
            or isinstance(reply, ClusterDownError)  # from a node that may have been replaced
        ]

    def checked(self, replies: list[Any]) -> list[Any]:
        """Raise the first refusal among the replies, if there is one."""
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
        """Also None if the cluster's map has no node for the key. It blocks only to `detect`."""
        if self._detected is None:
            self.detect()
        if not self.is_cluster:
            return None
        # Not `get_node_from_key`, whose lock would make a loop and a thread wait for each other.
        nodes = self._detected.nodes_manager.slots_cache.get(key_slot(name))
        return (nodes[0].host, nodes[0].port) if nodes else None

    def group_of(self, name: bytes) -> object:
        """Equal for keys that one script may use together."""
        if self.is_cluster:
            return key_slot(name)
        return name if self.dialect is Dialect.PROXY else None

    def new_connection(self, node: Node) -> Any:
        """A redis-py connection that is outside the pool, and not yet connected."""
        address = {"host": node[0], "port": node[1]} if node else {}
        pool = self._single.connection_pool
        return close_in_children(pool.connection_class(**pool.connection_kwargs | address))

    def close(self) -> None:
        self.is_closed = True
        _close(self._single)
        if self.is_cluster:
            _close(self._detected)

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
        if is_plain and not has_replied and _CLOSED.search(text):
            return f"{text.rstrip('.')}. If it uses TLS, the URL must begin with rediss://"
        return text

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise self.explained(error) from error
        finally:
            if self.is_closed:  # a background thread, or a call under way, has connected again
                self.close()

    def _routed(self, commands: Sequence[Words]) -> Any:
        """Run a pipeline, and again with a fresh map of the cluster if nothing was run.

        A node that refuses a connection has run nothing, and may have left its cluster.
        """
        with self._translated():
            client = self._client()
            try:
                return _run_pipeline(client, self.dialect.reworded(commands))
            except ClusterDownError:  # from a node that may have been cut off, and replaced
                pass
            except FAILURES as error:
                if _says(_UNKNOWN_TYPED, error):  # by the list of commands of an older node
                    self.dialect = Dialect.REDIS
                elif not (self.is_cluster and _is_refused_connection(error)):
                    raise
            client.nodes_manager.initialize()
            return _run_pipeline(client, self.dialect.reworded(commands))

    def _reconnect(self) -> None:
        self._single.connection_pool.reconnect()
        for disconnect in self.on_reconnect:
            disconnect()
        self._reconnected_at = monotonic()

    def _primaries(self) -> list[Any]:
        client = self._client()
        if self.dialect is Dialect.PROXY:
            raise redis.ResponseError("a RESP2 proxy cannot list, count or clear its keys")
        if not self.is_cluster:
            return [client]
        client.nodes_manager.initialize()  # a node that has just joined may have keys
        return [client.get_redis_connection(node) for node in client.get_primaries()]

    # Finding out what is behind the URL

    def _new_client(self, **options: Any) -> Any:
        pool = Pool.from_url(self._url, **self._options | options)
        pool.connection_kwargs.update(tls_options(self._url))
        client = redis.Redis(connection_pool=pool)
        client.auto_close_connection_pool = True
        return client

    def _client(self) -> Any:
        """redis-py's client for one server or for a cluster, whichever the URL leads to."""
        if self._detected is None:
            client, dialect = self._probe()  # each thread asks, so none waits out another's timeout
            with self._lock:
                if self._detected is None:
                    self._single = client if dialect is Dialect.PROXY else self._single
                    self.dialect, self._detected = dialect, client
            if client is not self._detected:  # another thread's came first
                _close(client)
        return self._detected

    def _probe(self) -> tuple[Any, Dialect]:
        if proxy := self._proxy_client():
            return proxy, Dialect.PROXY
        client = self._single
        is_cluster = client.execute_command("HELLO", 3)[b"mode"] == b"cluster"
        dialect = Dialect.HOTSET if _has_typed_commands(client) else Dialect.REDIS
        if is_cluster:
            options = self._options | cluster_options(self._url)
            client = redis.RedisCluster.from_url(self._url, **options)
        return client, dialect

    def _proxy_client(self) -> Any:
        """A RESP2 client if the server serves one and refuses RESP3, and otherwise None.

        Some proxies refuse by closing the connection, as a server that is restarting does too. So
        RESP3 is tried once more after RESP2 has worked.
        """
        if self._has_sentinels or not self._refuses_resp3():
            return None
        proxy = self._new_client(**proxy_options())
        try:
            proxy.execute_command("PING")
        except FAILURES as error:
            reraise_interruption_behind(error)
            if isinstance(error, redis.AuthenticationError | redis.TimeoutError):
                raise
        else:
            if self._refuses_resp3():
                return proxy
        _close(proxy)
        return None

    def _refuses_resp3(self) -> bool:
        try:
            self._single.execute_command("HELLO", 3)
        except FAILURES as error:
            if _is_refusal(error):
                return True
            raise
        return False


def _has_typed_commands(client: Any) -> bool:
    try:
        return bool(client.execute_command("COMMAND INFO", "GETTYPED")[0])
    except FAILURES as error:
        if _is_refusal(error):  # which hotset would not give
            return False
        raise


def _is_refusal(error: BaseException) -> bool:
    """Some proxies refuse a command by closing the connection."""
    reraise_interruption_behind(error)
    return isinstance(error, redis.ResponseError) or _says(_CLOSED, error)


def _is_refused_connection(error: BaseException) -> bool:
    is_refused = isinstance(error.__context__, ConnectionRefusedError)
    return is_refused and isinstance(error, redis.ConnectionError)
