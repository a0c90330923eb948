"""The figures that `hotset top` shows, from a server or straight from a named store."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hotset.cli.common.client import Client
from hotset.cli.common.target import Target
from hotset.commands.stats.timings import Timing
from hotset.engine.named.store import NamedStore
from hotset.errors import HotsetError
from hotset.insight.analyzer import Analyzer
from hotset.insight.curve import ENOUGH_READS
from hotset.text import escape_controls

_HOT_KEYS = 10
_TIMEOUT_SECONDS = 5

Pause = Callable[[float], object]  # waits for up to some seconds; true means stop waiting


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The statistics at one moment. Counts are totals since the start."""

    at: float = field(default_factory=time.monotonic)
    policy: str
    entries: int
    used_bytes: int
    max_bytes: int
    hits: int
    misses: int
    evictions: int
    expirations: int
    hot_keys: list[tuple[bytes, int, float]]  # key, database and share of the reads
    summary: str
    curve: dict[float, float]  # hit rates, by multiple of the present size
    policies: dict[str, float]
    connections: int | None = None  # only a server has these two
    timing: Timing | None = None


class StoreSource:
    def __init__(self, name: str, store: NamedStore) -> None:
        self._store = store
        self.title = f'store "{name}"'
        self._analyzer = Analyzer(self._store, curve=True, hot_keys=True)
        self._began_at = time.monotonic()

    def wait(self, seconds: float, pause: Pause = time.sleep) -> bool:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if pause(min(self._analyzer.poll(), left)):
                return True
        return False

    def is_curve_coming(self, within_seconds: float) -> bool:
        """Whether the curve has too few reads, but at the present rate will soon have enough."""
        curve, elapsed = self._analyzer.curve(), time.monotonic() - self._began_at
        if not curve or curve.enough_data or elapsed > within_seconds:
            return False
        return curve.sampled_reads / elapsed * within_seconds >= ENOUGH_READS

    def read(self) -> Reading:
        if self._store.retire_if_unnamed():
            raise HotsetError(f"{self.title} {self._store.fate}")
        statistics, curve = self._store.statistics(), self._analyzer.curve()
        assert curve
        return Reading(
            policy=self._store.header.policy,
            entries=statistics.entries,
            used_bytes=statistics.used_bytes,
            max_bytes=self._store.header.max_bytes,
            hits=statistics.hits,
            misses=statistics.misses,
            evictions=statistics.evictions,
            expirations=statistics.expirations,
            hot_keys=[
                (hot.shown, hot.database, hot.share) for hot in self._analyzer.hot_keys(_HOT_KEYS)
            ],
            summary=curve.summary,
            curve={point.scale: point.hit_rate for point in curve.points},
            policies=curve.policies,
        )


class ServerSource:
    def __init__(self, target: Target) -> None:
        self._target, self.title = target, str(target)

    def wait(self, seconds: float, pause: Pause = time.sleep) -> bool:
        return bool(pause(seconds))

    def read(self) -> Reading:
        text, hot_keys = self._query([b"INFO", b"everything"], [b"HOTKEYS", b"%d" % _HOT_KEYS])
        lines = escape_controls(text.replace(b"\r", b""), keep="\n").splitlines()
        info = dict(line.split(":", 1) for line in lines if ":" in line)
        points = _records(info, "curve_point_")
        return Reading(
            policy=info["maxmemory_policy"].removeprefix("allkeys-"),
            entries=sum(int(database["keys"]) for database in _records(info, "db")),
            used_bytes=int(info["used_memory"]),
            max_bytes=int(info["maxmemory"]),
            hits=int(info["keyspace_hits"]),
            misses=int(info["keyspace_misses"]),
            evictions=int(info["evicted_keys"]),
            expirations=int(info["expired_keys"]),
            hot_keys=[(key, db, float(share)) for _, key, _, db, _, _, _, share in hot_keys],
            summary=info.get("curve_summary", "The curve is off."),
            curve={float(point["scale"]): float(point["hit_rate"]) for point in points},
            policies={
                name.removeprefix("curve_policy_"): float(rate)
                for name, rate in info.items()
                if name.startswith("curve_policy_")
            },
            connections=int(info["connected_clients"]),
            timing=Timing([int(count) for count in info["latency_buckets"].split(",")]),
        )

    def _query(self, *commands: list[bytes]) -> list[Any]:
        """Run commands on a new connection each time, so that the server may restart."""
        with Client(self._target, _TIMEOUT_SECONDS) as server:
            replies = server.pipeline(commands)
        server.checked(replies[0])
        if not isinstance(replies[0], bytes) or b"latency_buckets:" not in replies[0]:
            raise HotsetError(f"{self.title} is not a hotset server, or is an older one")
        return replies


def _records(info: dict[str, str], prefix: str) -> list[dict[str, str]]:
    return [
        dict(pair.split("=") for pair in value.split(","))
        for name, value in info.items()
        if name.startswith(prefix)
    ]
