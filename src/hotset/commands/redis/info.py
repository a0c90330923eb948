"""INFO, under the field names that Redis clients and exporters parse, and the shorter STATS."""

import os
import resource
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from hotset import __version__
from hotset.commands.dispatch.arguments import Options
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import Verbatim, printable
from hotset.commands.dispatch.table import LOADING, Family
from hotset.commands.services.peers import Role
from hotset.commands.stats.status import Activity, DiskStatus, Listeners, ServerStatus
from hotset.commands.stats.timings import Timing, total
from hotset.engine.store.header import Header
from hotset.engine.store.statistics import StoreStatistics
from hotset.insight.curve import Curve

# Clients choose which commands and options to send by this.
REDIS_VERSION = "7.4.0"

Fields = Mapping[str, object]

_ONLY_WHEN_ASKED = ("Commandstats", "Latencystats")
_POLLING = ("info", "hotkeys", "auth")  # what `hotset top` sends, and should not measure

command = Family("server").command


class InfoCommands:
    def __init__(self, status: ServerStatus) -> None:
        self._status = status

    @command("INFO [section [section ...]]", arity=-1, flags=LOADING)
    def info(self, client: Client, *words: bytes) -> Verbatim:
        """Get figures about the server."""
        wanted = {word.decode("latin-1") for word in Options(words)} or {"default"}
        return Verbatim(
            "\r\n".join(
                f"# {title}\r\n"
                + "".join(f"{name}:{value}\r\n" for name, value in fields().items())
                for title, fields in _sections(self._status).items()
                if wanted & {title.lower(), "all", "everything"}
                or ("default" in wanted and title not in _ONLY_WHEN_ASKED)
            )
        )

    @command("STATS", arity=1, flags=LOADING)
    def stats(self, client: Client) -> dict[str, object]:
        """Get the cache's main figures. Only hotset has this."""
        header, statistics = self._status.header, self._status.store()
        return {
            "keys": statistics.entries,
            "bytes": statistics.size_bytes,
            "hits": statistics.hits,
            "misses": statistics.misses,
            "evictions": statistics.evictions,
            "expired": statistics.expirations,
            "hit_rate": f"{statistics.hit_rate:.4f}",
            "capacity_bytes": header.max_bytes,
            "policy": header.policy,
        }


def _sections(status: ServerStatus) -> dict[str, Callable[[], Fields]]:
    """Each is worked out only if it is wanted. They follow below, in this order."""
    activity, statistics = status.activity(), status.store()
    return {
        "Server": lambda: _server(activity, "cluster" if status.is_in_cluster else "standalone"),
        "Clients": lambda: _clients(activity, status.listeners()),
        "Memory": lambda: _memory(activity, statistics, status.header),
        "Persistence": lambda: _persistence(status.disk()),
        "Stats": lambda: {**_totals(activity, statistics), **_listeners(status.listeners())},
        "Replication": lambda: _replication(status.role()),
        "CPU": _cpu,
        "Modules": dict,
        "Commandstats": lambda: _command_totals(status.command_timings()),
        "Latencystats": lambda: _latencies(status.command_timings()),
        "Curve": lambda: _curve(status.curve()),
        "Cluster": lambda: {"cluster_enabled": int(status.is_in_cluster)},
        "Keyspace": lambda: _keyspace(statistics),
    }


def _server(activity: Activity, mode: str) -> Fields:
    system = os.uname()
    return {
        "redis_version": REDIS_VERSION,
        "server_name": "hotset",
        "hotset_version": __version__,
        "redis_mode": mode,
        "server_mode": mode,
        "os": f"{system.sysname} {system.release} {system.machine}",
        "arch_bits": sys.maxsize.bit_length() + 1,
        "multiplexing_api": "epoll",
        "process_id": os.getpid(),
        "run_id": activity.run_id,
        "tcp_port": activity.port,
        "server_time_usec": time.time_ns() // 1000,
        "uptime_in_seconds": int(activity.uptime),
        "uptime_in_days": int(activity.uptime // 86400),
        "config_file": printable(os.fsencode(activity.config_file)),
        "reactor_threads": activity.threads,
    }


def _clients(activity: Activity, listeners: Listeners) -> Fields:
    return {
        "connected_clients": activity.connections,
        "maxclients": activity.max_connections,
        "blocked_clients": 0,
        "clients_waiting_for_buffers": activity.waiting_connections,
        "tracking_clients": listeners.tracking_clients,
    }


def _memory(activity: Activity, statistics: StoreStatistics, header: Header) -> Fields:
    resident = _resident_bytes()
    sizes = {
        "used_memory": statistics.used_bytes,
        "used_memory_rss": resident,
        "used_memory_peak": max(activity.peak_used_bytes, statistics.used_bytes),
        "total_system_memory": os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(),
        "maxmemory": header.max_bytes,
    }
    return {
        **sizes,
        **{f"{name}_human": _human(size) for name, size in sizes.items()},
        "used_memory_startup": statistics.table_bytes,
        "used_memory_dataset": statistics.size_bytes,
        "used_memory_overhead": max(statistics.used_bytes - statistics.size_bytes, 0),
        "mem_clients_normal": activity.buffer_bytes,
        "maxmemory_policy": f"allkeys-{header.policy}",
        "mem_fragmentation_ratio": f"{resident / statistics.used_bytes:.2f}",
        "mem_allocator": "hotset",
        "max_entries": header.max_entries or 0,
        "shards": header.shards,
    }


def _resident_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:  # no descriptor is free; the peak is the next best figure
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _human(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, 4)
    return f"{size / 1024**power:.2f}{'BKMGT'[power]}" if power else f"{size}B"


def _persistence(disk: DiskStatus | None) -> Fields:
    if not disk:
        return {"loading": 0, "rdb_bgsave_in_progress": 0, "aof_enabled": 0}
    snapshots, is_saving = disk.snapshots, int(disk.is_saving)
    status = "err" if snapshots.failure else "ok"
    return {
        "loading": int(disk.is_loading),
        "loading_loaded_perc": f"{100 * disk.loaded:.2f}",
        "rdb_bgsave_in_progress": is_saving,
        "rdb_saves": snapshots.count,
        "rdb_last_save_time": int(snapshots.saved_at),
        "rdb_last_bgsave_status": status,
        "rdb_last_bgsave_time_sec": round(snapshots.seconds),
        "aof_enabled": 1,
        "aof_rewrite_in_progress": is_saving,
        "aof_rewrite_scheduled": 0,
        "aof_rewrites": snapshots.count,
        "aof_last_bgrewrite_status": status,
        "aof_last_write_status": "err" if disk.failure else "ok",
        "aof_base_size": snapshots.size,
        "aof_current_size": snapshots.size + disk.log_size,
        "aof_fsync": disk.fsync,
    }


def _totals(activity: Activity, statistics: StoreStatistics) -> Fields:
    return {
        "total_connections_received": activity.total_connections,
        "total_commands_processed": activity.total_commands,
        "instantaneous_ops_per_sec": activity.commands_per_second,
        "total_net_input_bytes": activity.total_received,
        "total_net_output_bytes": activity.total_sent,
        "rejected_connections": activity.rejected_connections,
        "expired_keys": statistics.expirations,
        "evicted_keys": statistics.evictions,
        "keyspace_hits": statistics.hits,
        "keyspace_misses": statistics.misses,
        "total_error_replies": activity.total_errors,
        "shard_recoveries": statistics.recoveries,
    }


def _listeners(listeners: Listeners) -> Fields:
    return {
        "pubsub_channels": listeners.channels,
        "pubsub_patterns": listeners.patterns,
        "pubsubshard_channels": listeners.shard_channels,
        "tracking_total_keys": listeners.tracked_keys,
        "journal_gaps": listeners.journal_gaps,
    }


def _replication(role: Role) -> Fields:
    fields: dict[str, object] = {"role": "slave" if role.primary else "master"}
    if primary := role.primary:
        fields |= {
            "master_host": primary.address.host,
            "master_port": primary.address.port,
            "master_link_status": "up" if primary.state == "connected" else "down",
            "master_last_io_seconds_ago": int(primary.silent_seconds),
            "master_sync_in_progress": int(primary.state == "sync"),
            "slave_repl_offset": primary.offset,
            "slave_read_only": 1,
        }
    return {
        **fields,
        "connected_slaves": len(role.replicas),
        **{
            f"slave{number}": f"ip={each.address.host},port={each.address.port},"
            f"state={'online' if each.is_whole else 'send_bulk'},offset={each.offset},"
            f"lag={int(each.lag_seconds)}"
            for number, each in enumerate(role.replicas)
        },
        "master_replid": role.feed_id,
        "master_repl_offset": role.offset,
        "sync_full": role.full_syncs,
        "sync_partial_ok": role.resumed_syncs,
    }


def _cpu() -> Fields:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {"used_cpu_sys": f"{usage.ru_stime:.6f}", "used_cpu_user": f"{usage.ru_utime:.6f}"}


def _command_totals(timings: Mapping[str, Timing]) -> Fields:
    return {
        f"cmdstat_{label}": f"calls={each.calls},usec={each.nanoseconds // 1000},"
        f"usec_per_call={each.nanoseconds / 1000 / (each.calls or 1):.2f},"
        f"rejected_calls={each.rejected},failed_calls={each.failed}"
        for label, each in timings.items()
    }


def _latencies(timings: Mapping[str, Timing]) -> Fields:
    traffic = total(each for label, each in timings.items() if label not in _POLLING)
    buckets = ",".join(map(str, traffic.buckets))
    return {"latency_buckets": buckets} | {
        f"latency_percentiles_usec_{label}": ",".join(
            f"p{rank}={each.quantile(rank / 100) * 1e6:.3f}" for rank in (50, 99, 99.9)
        )
        for label, each in timings.items()
        if each.calls
    }


def _curve(curve: Curve | None) -> Fields:
    if curve is None:
        return {"curve_enabled": 0}
    return {
        "curve_enabled": 1,
        "curve_enough_data": int(curve.enough_data),
        "curve_sampled_reads": curve.sampled_reads,
        "curve_sample_rate": f"{curve.sample_rate:.6f}",
        "curve_summary": curve.summary,
        **{
            f"curve_point_{number}": f"scale={point.scale},size_bytes={point.size_bytes},"
            f"entries={point.entries},hit_rate={point.hit_rate:.4f}"
            for number, point in enumerate(curve.points)
        },
        **{f"curve_policy_{name}": f"{rate:.4f}" for name, rate in curve.policies.items()},
    }


def _keyspace(statistics: StoreStatistics) -> Fields:
    return {
        f"db{number}": f"keys={size.entries},expires={size.expiring},avg_ttl=0"
        for number, size in enumerate(statistics.databases)
        if size.entries
    }
