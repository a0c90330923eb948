"""What a server reports about itself: to INFO, memcached's stats, the dashboard and Prometheus."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.services.channels import Subscription
from hotset.commands.services.peers import Cluster, Replication, Role, Topology
from hotset.commands.stats.timings import Timing, Timings
from hotset.engine.store.header import Header
from hotset.engine.store.statistics import StoreStatistics
from hotset.engine.store.store import Store
from hotset.insight.analyzer import Analyzer
from hotset.insight.curve import Curve
from hotset.insight.hot_keys import HotKey
from hotset.persistence.manager import PersistenceManager, Snapshots

HttpRoute = tuple[str, str]  # a method and a path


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
    waiting_connections: int  # for room in the buffer budget
    buffer_bytes: int
    total_connections: int
    rejected_connections: int
    total_commands: int
    total_errors: int
    total_received: int
    total_sent: int
    commands_per_second: int
    peak_used_bytes: int


class ActivityMeter(Protocol):
    def read(self) -> Activity: ...

    def reset(self) -> None: ...


class Listeners(NamedTuple):
    channels: int
    patterns: int
    shard_channels: int
    tracking_clients: int
    tracked_keys: int
    journal_gaps: int


class DiskStatus(NamedTuple):
    is_loading: bool
    loaded: float  # the share of the files
    is_saving: bool
    failure: str | None
    snapshots: Snapshots
    log_size: int
    fsync: str


class ServerStatus:
    """Gives figures, and never the parts that they come from. Any thread may call it."""

    def __init__(
        self,
        *,
        store: Store,
        activity: ActivityMeter,
        command_timings: Timings[str],
        http_timings: Timings[HttpRoute],
        analyzer: Analyzer,
        notifier: ChangeNotifier,
        persistence: PersistenceManager | None,
        replication: Replication,
        cluster: Cluster | None,
    ) -> None:
        self._store, self._activity = store, activity
        self._command_timings, self._http_timings = command_timings, http_timings
        self._analyzer, self._notifier, self._persistence = analyzer, notifier, persistence
        self._replication, self._cluster = replication, cluster
        self.is_in_cluster = cluster is not None

    @property
    def header(self) -> Header:
        return self._store.header

    def store(self) -> StoreStatistics:
        return self._store.statistics()

    def activity(self) -> Activity:
        return self._activity.read()

    def command_timings(self) -> dict[str, Timing]:
        return self._command_timings.read()

    def http_timings(self) -> dict[HttpRoute, Timing]:
        return self._http_timings.read()

    def curve(self) -> Curve | None:
        return self._analyzer.curve()

    def hot_keys(self, count: int) -> list[HotKey]:
        return self._analyzer.hot_keys(count)

    def listeners(self) -> Listeners:
        channels, tracker = self._notifier.channels, self._notifier.tracker
        return Listeners(
            channels=len(channels.names(Subscription.CHANNEL)),
            patterns=len(channels.names(Subscription.PATTERN)),
            shard_channels=len(channels.names(Subscription.SHARD)),
            tracking_clients=len(tracker.trackings),
            tracked_keys=len(tracker.readers),
            journal_gaps=self._notifier.gaps,
        )

    def disk(self) -> DiskStatus | None:
        """None without a data folder."""
        if not (manager := self._persistence):
            return None
        return DiskStatus(
            is_loading=manager.is_loading,
            loaded=manager.restored,
            is_saving=manager.is_saving,
            failure=manager.failure,
            snapshots=manager.snapshots,
            log_size=manager.log_size,
            fsync=manager.fsync,
        )

    def role(self) -> Role:
        return self._replication.role()

    def topology(self) -> Topology | None:
        """None outside a cluster."""
        return self._cluster.topology() if self._cluster else None

    def reset(self) -> None:
        """Start all counts again."""
        self._store.reset_statistics()
        for part in self._activity, self._analyzer, self._command_timings, self._http_timings:
            part.reset()
