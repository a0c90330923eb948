"""Every setting of the server. Flags, variables, file keys and CONFIG all derive from here."""

import math
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from hotset.cgroups import cpu_limit
from hotset.commands.services.keyspace_events import parse_classes, show_classes
from hotset.commands.services.peers import Address
from hotset.engine.policies import POLICIES
from hotset.engine.store.geometry import MAX_BYTES, MAX_SHARDS, MIN_BYTES
from hotset.engine.store.header import Header
from hotset.errors import HotsetError
from hotset.persistence.manager import FSYNC_MODES
from hotset.server.settings.formats import (
    ADDRESS,
    DURATION,
    HOST,
    LABEL,
    NAMES,
    NUMBER,
    PATH,
    PORT,
    SIZE,
    SWITCH,
    URLS,
    Format,
    one_of,
    text,
)

KIB, MIB, GIB = 1024, 1024**2, 1024**3
# Past this, the kernel's network stack is the limit and more threads only contend.
_MOST_DEFAULT_THREADS = 8


class SettingsError(HotsetError):
    """The server cannot start as it was told to."""


@dataclass(frozen=True)
class Option:
    name: str  # as a flag, without its dashes
    format: Format
    help: str
    default: Any
    live: bool  # CONFIG SET can change it

    @property
    def attribute(self) -> str:
        return self.name.replace("-", "_")


def _option(default: Any, format: Format, help: str, *, live: bool = False) -> Any:
    return field(default=default, metadata={"format": format, "help": help, "live": live})


def _limit(default: int, format: Format, help: str) -> Any:
    return _option(default, format, help, live=True)


@dataclass
class Settings:
    """Durations are in milliseconds."""

    host: str = _option(
        "127.0.0.1",
        text("ADDRESS"),
        "where to listen; any but a loopback address needs --password or --no-auth",
    )
    port: int | None = _option(6379, PORT, "the Redis protocol's port; off, or 0 for a free one")
    http_port: int | None = _option(8080, PORT, "the HTTP port")
    line_port: int | None = _option(9090, PORT, "the line protocol's port")
    memcached_port: int | None = _option(None, PORT, "the memcached protocol's port, such as 11211")
    unix: Path | None = _option(None, PATH, "also serve the Redis protocol on this Unix socket")

    max_bytes: int = _option(
        128 * MIB,
        SIZE.within(MIN_BYTES, MAX_BYTES),
        "the store's whole size, with its overhead; a new named store's is 32MiB unless given",
        live=True,
    )
    max_entries: int | None = _option(
        None, NUMBER.within(1, 2**32 - 1).or_off(), "the most keys to keep", live=True
    )
    policy: str = _option("lru", one_of(POLICIES), "which entry to evict", live=True)
    compress_over: int | None = _option(
        None, SIZE.or_off(), "compress the values that are longer than this", live=True
    )
    ttl: int | None = _option(
        None, DURATION.or_off(), "the TTL of every write that names none", live=True
    )
    sweep_interval: int = _option(100, DURATION, "how often to free expired entries", live=True)
    shards: int | None = _option(
        None, NUMBER.within(1, MAX_SHARDS), "parts with their own lock; by capacity unless given"
    )
    threads: int | None = _option(
        None, NUMBER.within(1, 256), "network threads; one a core, up to 8, unless given"
    )
    name: str | None = _option(
        None, text("NAME"), "serve this store in shared memory, which outlives the server"
    )

    data_dir: Path | None = _option(
        None, PATH, "keep the data in this folder, and load it at start"
    )
    fsync: str = _option("everysec", one_of(FSYNC_MODES), "when the append log is made durable")

    replica_of: Address | None = _option(None, ADDRESS, "be a read-only copy of this hotset server")
    replication_backlog: int = _limit(
        16 * MIB, SIZE.within(KIB, 64 * GIB), "the writes to keep for replicas that come back"
    )
    peer_password: str | None = _option(
        None, text("TEXT"), "the primary's password, if it is not this server's own", live=True
    )
    peer_ca: Path | None = _option(
        None, PATH, "reach the primary or other nodes by TLS, and trust this authority"
    )

    cluster: tuple[str, ...] = _option((), URLS, "join the cluster that this etcd coordinates")
    cluster_name: str = _option("hotset", LABEL, "tells clusters on one etcd apart")
    replicas: int = _option(1, NUMBER.within(0, 8), "the copies of each slot, besides its owner's")
    advertise: Address | None = _option(
        None, HOST, "how clients and other nodes reach this one, if not at --host and --port"
    )
    cluster_lease: int = _option(
        5000, DURATION.within(2000, 300_000), "how long after its death a node is replaced"
    )
    cluster_failsafe: int | None = _option(
        120_000,
        DURATION.within(10_000, 7 * 86_400_000).or_off(),
        "nodes serve without etcd for about three quarters of this",
    )
    cluster_ca: Path | None = _option(None, PATH, "trust this authority for etcd's certificate")
    cluster_cert: Path | None = _option(None, PATH, "show etcd this client certificate")
    cluster_key: Path | None = _option(None, PATH, "its key, if that is in another file")

    password: str | None = _option(None, text("TEXT"), "what clients must give", live=True)
    password_file: Path | None = _option(None, PATH, "read the password from this file")
    tls_cert: Path | None = _option(None, PATH, "use TLS on every TCP port, with this PEM file")
    tls_key: Path | None = _option(None, PATH, "the certificate's key, if it is in another file")
    tls_ca: Path | None = _option(None, PATH, "require client certificates from this authority")
    no_auth: bool = _option(False, SWITCH, "serve other machines without a password")
    allow_host: tuple[str, ...] = _option(
        (), NAMES, "host names by which HTTP clients may reach a server that has no password"
    )

    max_key_size: int = _limit(64 * KIB, SIZE.within(1, 512 * MIB), "the longest key")
    max_value_size: int = _limit(512 * MIB, SIZE.within(1, 2 * GIB), "the longest value")
    max_arguments: int = _limit(
        1024**2, NUMBER.within(8, 2**31), "the most words in a command, or keys in a batch"
    )
    max_request_size: int = _limit(
        GIB, SIZE.within(16 * KIB, 64 * GIB), "the longest Redis request"
    )
    max_line_size: int = _limit(
        MIB, SIZE.within(64, GIB), "the longest line-protocol or inline request"
    )
    max_header_size: int = _limit(
        64 * KIB, SIZE.within(256, 16 * MIB), "the longest HTTP request line and headers"
    )
    max_body_size: int = _limit(64 * MIB, SIZE.within(64, 2 * GIB), "the longest HTTP body")
    max_json_depth: int = _limit(128, NUMBER.within(2, 512), "the deepest nesting in a JSON body")
    max_connections: int = _limit(
        10_000, NUMBER.within(1, 2**24), "the most connections, over all protocols"
    )
    max_buffers: int | None = _option(
        None,
        SIZE.within(MIB, 1024 * GIB),
        "the memory of all clients' requests and replies; a quarter of --max-bytes, or 64MiB if "
        "that is more, unless given",
        live=True,
    )
    max_unread: int = _limit(
        256 * MIB, SIZE.within(KIB, 64 * GIB), "the most replies to hold for one client"
    )
    max_unread_pushes: int = _limit(
        32 * MIB, SIZE.within(KIB, 64 * GIB), "the most messages to hold for one subscriber"
    )
    max_tracked: int = _limit(
        64 * MIB, SIZE.within(KIB, 64 * GIB), "the memory for the keys that clients have cached"
    )
    request_timeout: int = _limit(
        30_000, DURATION, "the time to finish sending a request, or to go on reading a reply"
    )
    idle_timeout: int | None = _option(
        None, DURATION.or_off(), "close connections that are silent for this long", live=True
    )

    notify_keyspace_events: str = _option(
        "",
        Format("CLASSES", parse_classes, show_classes),
        "the changes to publish, in Redis's letters, such as Ex",
        live=True,
    )
    no_curve: bool = _option(False, SWITCH, "do not estimate the hit rate at other sizes")
    slowlog_log_slower_than: int = _limit(
        10_000, NUMBER.within(-1, 10**12), "microseconds that make a request slow; -1 for none"
    )
    slowlog_max_len: int = _limit(128, NUMBER.within(0, 10**6), "the most slow requests to keep")
    log_level: str = _option(
        "info", one_of(("debug", "info", "warning", "error")), "the least that is logged", live=True
    )
    config: Path | None = _option(None, PATH, "a TOML file with these flags' names as keys")

    given: frozenset[str] = frozenset()  # the attributes that were not left to their defaults

    def if_given(self, attribute: str) -> Any:
        return getattr(self, attribute) if attribute in self.given else None

    def follow(self, header: Header) -> None:
        """Take the settings that the store really has."""
        self.max_bytes, self.max_entries = header.max_bytes, header.max_entries
        self.policy, self.shards = header.policy, header.shards

    @property
    def buffer_limit(self) -> int:
        return self.max_buffers or max(self.max_bytes // 4, 64 * MIB)

    @property
    def thread_count(self) -> int:
        if self.threads:
            return self.threads
        cores = min(len(os.sched_getaffinity(0)), _MOST_DEFAULT_THREADS)
        # More threads would use up the cgroup's quota early, and all stall until its next period.
        return min(cores, math.ceil(cpu_limit() or cores))


OPTIONS = {
    option.name: option
    for option in (
        Option(each.name.replace("_", "-"), default=each.default, **each.metadata)
        for each in fields(Settings)
        if each.metadata
    )
}
