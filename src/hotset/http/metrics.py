"""/metrics, in Prometheus's text format. No key or other text of a client's is in it."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CollectorRegistry,
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from hotset import __version__
from hotset.commands.services.peers import Role, Topology
from hotset.commands.stats.meter import BOUNDS
from hotset.commands.stats.status import DiskStatus, ServerStatus
from hotset.commands.stats.timings import Timing
from hotset.insight.curve import Curve
from hotset.prometheus import CACHE_METRICS

CONTENT_TYPE = b"text/plain; version=0.0.4; charset=utf-8"

_SERVER_METRICS = CACHE_METRICS | {
    "used_bytes": (GaugeMetricFamily, "The pages in use, and the store's own tables."),
    "shard_recoveries": (CounterMetricFamily, "Shards emptied because a writer died in one."),
    "connections": (GaugeMetricFamily, "Open connections, over all protocols."),
    "accepted_connections": (CounterMetricFamily, "Connections accepted."),
    "rejected_connections": (CounterMetricFamily, "Connections refused for max-connections."),
    "errors": (CounterMetricFamily, "Error replies."),
    "received_bytes": (CounterMetricFamily, "Bytes from clients."),
    "loading": (GaugeMetricFamily, "1 while the data is being loaded from the disk."),
    "disk_failing": (GaugeMetricFamily, "1 while writes are refused because of the disk."),
    "snapshot_failing": (GaugeMetricFamily, "1 if the last snapshot failed."),
    "snapshots": (CounterMetricFamily, "Snapshots written."),
    "last_snapshot_timestamp_seconds": (GaugeMetricFamily, "When, or else the server's start."),
    "snapshot_bytes": (GaugeMetricFamily, "The size of the last snapshot."),
    "log_bytes": (GaugeMetricFamily, "The size of the append log since then."),
    "sent_bytes": (CounterMetricFamily, "Bytes to clients."),
}
_BUCKET_LABELS = [*(f"{bound:.9g}" for bound in BOUNDS), "+Inf"]


def render(status: ServerStatus) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_ServerCollector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _ServerCollector(Collector):
    def __init__(self, status: ServerStatus) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        info = GaugeMetricFamily("hotset_info", "Always 1.", labels=["version", "policy"])
        info.add_metric([__version__, status.header.policy], 1)
        yield info
        for name, value in (_figures(status) | _persistence(status.disk())).items():
            kind, meaning = _SERVER_METRICS[name]
            if value is not None:
                yield kind(f"hotset_{name}", meaning, value)
        commands = {(label,): each for label, each in status.command_timings().items()}
        yield _histogram("command", "a Redis or line-protocol command", ["command"], commands)
        yield _histogram(
            "http_request", "an HTTP request", ["method", "route"], status.http_timings()
        )
        yield from _replication(status.role())
        if topology := status.topology():
            yield from _cluster(topology)
        if curve := status.curve():
            yield _estimates(curve, status.header.policy)


def _figures(status: ServerStatus) -> dict[str, int | None]:
    statistics, activity, header = status.store(), status.activity(), status.header
    return {
        "hits": statistics.hits,
        "misses": statistics.misses,
        "evictions": statistics.evictions,
        "expirations": statistics.expirations,
        "entries": statistics.entries,
        "size_bytes": statistics.size_bytes,
        "used_bytes": statistics.used_bytes,
        "capacity_bytes": header.max_bytes,
        "capacity_entries": header.max_entries,
        "shard_recoveries": statistics.recoveries,
        "connections": activity.connections,
        "accepted_connections": activity.total_connections,
        "rejected_connections": activity.rejected_connections,
        "errors": activity.total_errors,
        "received_bytes": activity.total_received,
        "sent_bytes": activity.total_sent,
    }


def _persistence(disk: DiskStatus | None) -> dict[str, int | None]:
    if not disk:
        return {}
    return {
        "loading": disk.is_loading,
        "disk_failing": disk.failure is not None,
        "snapshot_failing": disk.snapshots.failure is not None,
        "snapshots": disk.snapshots.count,
        "last_snapshot_timestamp_seconds": int(disk.snapshots.saved_at),
        "snapshot_bytes": disk.snapshots.size,
        "log_bytes": disk.log_size,
    }


def _replication(role: Role) -> Iterator[Metric]:
    if role.primary:
        is_up = role.primary.state == "connected"
        yield GaugeMetricFamily("hotset_primary_up", "1 while this replica follows.", is_up)
    if replicas := {str(each.address): each for each in role.replicas}:
        lag = {name: each.lag_bytes for name, each in replicas.items()}
        yield _by_node("replica_lag_bytes", "Writes that a replica has not confirmed.", lag)
        age = {name: each.lag_seconds for name, each in replicas.items()}
        yield _by_node("replica_lag_seconds", "The age of the oldest of those.", age)


def _cluster(topology: Topology) -> Iterator[Metric]:
    for name, meaning, value in [
        ("nodes", "Nodes with a lease.", len(topology.nodes)),
        ("serving", "1 while this node's lease is surely valid.", topology.is_serving),
        ("settled", "1 if all slots and copies are where they belong.", topology.is_settled),
        ("frozen", "1 if this node is serving without etcd.", topology.is_frozen),
        ("unserved_slots", "Slots with no live owner.", topology.unserved_slots),
    ]:
        yield GaugeMetricFamily(f"hotset_cluster_{name}", meaning, value)
    nodes = {str(node.address): node for node in topology.nodes}
    owned = {name: node.slots for name, node in nodes.items()}
    yield _by_node("cluster_slots", "Slots that a node owns.", owned)
    copied = {name: node.copied_slots for name, node in nodes.items()}
    yield _by_node("cluster_copied_slots", "Slots of which a node keeps a copy.", copied)


def _by_node(name: str, meaning: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"hotset_{name}", meaning, labels=["node"])
    for node, value in values.items():
        family.add_metric([node], value)
    return family


def _histogram(
    name: str,
    what: str,
    labels: list[str],
    timings: Mapping[tuple[str], Timing] | Mapping[tuple[str, str], Timing],
) -> Metric:
    family = HistogramMetricFamily(
        f"hotset_{name}_duration_seconds", f"The time to run {what}.", labels=labels
    )
    for values, timing in timings.items():
        buckets = zip(_BUCKET_LABELS, accumulate(timing.buckets), strict=True)
        family.add_metric(values, list(buckets), timing.nanoseconds / 1e9)
    return family


def _estimates(curve: Curve, policy: str) -> Metric:
    family = GaugeMetricFamily(
        "hotset_estimated_hit_ratio",
        "The hit rate under a policy, at a multiple of the present size.",
        labels=["policy", "scale"],
    )
    rates = {(name, 1.0): rate for name, rate in curve.policies.items()}
    rates |= {(policy, point.scale): point.hit_rate for point in curve.points}
    for (name, scale), rate in rates.items():
        family.add_metric([name, f"{scale:g}"], rate)
    return family
