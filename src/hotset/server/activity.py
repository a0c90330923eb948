"""Measures the server as a whole: its uptime, connections, traffic and peak memory."""

import secrets
import time

from hotset.commands.stats.status import Activity
from hotset.engine.store.store import Store
from hotset.server.network.registry import Registry
from hotset.server.settings.options import Settings

_SAMPLE_SECONDS = 0.9


class ActivityMeter:
    def __init__(self, settings: Settings, store: Store, registry: Registry) -> None:
        self._settings, self._store, self._registry = settings, store, registry
        self._run_id = secrets.token_hex(20)
        self._started_at = self._sampled_at = time.monotonic()
        self._sampled_commands = self._commands_per_second = self._peak_used_bytes = 0

    def sample(self) -> None:
        """Called often. It takes a sample about once a second."""
        if (elapsed := time.monotonic() - self._sampled_at) > _SAMPLE_SECONDS:
            commands = self._registry.traffic().commands
            self._commands_per_second = max(round((commands - self._sampled_commands) / elapsed), 0)
            self._sampled_at, self._sampled_commands = self._sampled_at + elapsed, commands
            self._peak_used_bytes = max(self._peak_used_bytes, self._store.used_bytes)

    def read(self) -> Activity:
        settings, registry, traffic = self._settings, self._registry, self._registry.traffic()
        return Activity(
            run_id=self._run_id,
            uptime=time.monotonic() - self._started_at,
            port=settings.port or 0,
            threads=settings.thread_count,
            config_file=str(settings.config or ""),
            connections=len(registry),
            max_connections=settings.max_connections,
            waiting_connections=registry.budget.waiting,
            buffer_bytes=registry.budget.used_bytes,
            total_connections=registry.accepted,
            rejected_connections=registry.rejected,
            total_commands=traffic.commands,
            total_errors=traffic.errors,
            total_received=traffic.received,
            total_sent=traffic.sent,
            commands_per_second=self._commands_per_second,
            peak_used_bytes=self._peak_used_bytes,
        )

    def reset(self) -> None:
        self._registry.reset_statistics()
        self._peak_used_bytes = 0
