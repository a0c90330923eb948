"""What commands need of the server that runs them."""

import hashlib
import hmac
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from hotset.commands.services.peers import Cluster, Replication
from hotset.engine.store.store import Store
from hotset.insight.analyzer import Analyzer
from hotset.persistence.manager import PersistenceManager

if TYPE_CHECKING:
    from hotset.commands.dispatch.client import Client, Limits
    from hotset.commands.lua.script_cache import Scripts
    from hotset.commands.services.change_notifier import ChangeNotifier
    from hotset.commands.services.channels import Channels
    from hotset.commands.stats.observer import Observer


@dataclass
class Peer:
    """Who is at the other end of a connection."""

    id: int
    address: str
    local_address: str
    descriptor: int
    protocol: str = "redis"
    name: str = ""
    library: str = ""
    library_version: str = ""
    export: Iterator[bytes] | None = None  # what EXPORT has yet to give it
    waited_at: float = -math.inf  # in vain, for a slot to have an owner
    connected_at: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Activity:
    """The server's own figures. Totals run from the last reset of statistics."""

    run_id: str
    uptime: float
    port: int
    threads: int
    config_file: str
    connections: int
    max_connections: int
    total_connections: int
    rejected_connections: int
    total_commands: int
    total_errors: int
    total_received: int
    total_sent: int
    commands_per_second: int
    peak_used_bytes: int


class Host(Protocol):
    store: Store
    limits: "Limits"
    observer: "Observer"
    analyzer: Analyzer
    notifier: "ChangeNotifier"
    channels: "Channels"
    scripts: "Scripts"
    persistence: PersistenceManager | None

    @property
    def replication(self) -> Replication: ...

    @property
    def cluster(self) -> Cluster | None: ...

    @property
    def password(self) -> str | None: ...

    def obstacle(self, *, writes: bool) -> str | None:
        """The error for a request that needs the data, while it is loading or read-only."""

    def clients(self) -> list["Client"]: ...

    def disconnect(self, client: "Client") -> None: ...

    def schedule_flush(self, seconds: float | None) -> None:
        """Of database 0, in place of any that was scheduled before."""

    def activity(self) -> Activity: ...

    def reset_statistics(self) -> None: ...

    def configuration(self) -> dict[str, str]: ...

    def configure(self, changes: Mapping[str, str]) -> None:
        """Make all of the changes, or raise CommandError and make none."""

    def shut_down(self, *, saves: bool = True) -> None: ...


def is_password(given: bytes, password: str) -> bool:
    """Compares digests, so that the time taken shows neither a prefix nor the length."""
    expected = password.encode(errors="surrogateescape")
    return hmac.compare_digest(hashlib.sha256(given).digest(), hashlib.sha256(expected).digest())
