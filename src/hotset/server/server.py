"""The server's parts, put together around one store, and what commands may ask of the whole."""

import asyncio
import logging
import secrets
import ssl
import threading
import time
from collections.abc import Mapping
from typing import Any

from hotset.commands.dispatch.client import Client, Limits
from hotset.commands.host import Activity
from hotset.commands.lua.script_cache import Scripts
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.stats.observer import Observer
from hotset.engine.store.database import Database
from hotset.engine.store.store import Store
from hotset.errors import HotsetError, StoreError
from hotset.http.routes import Routes
from hotset.http.session import HttpSession
from hotset.insight.analyzer import Analyzer
from hotset.persistence.folder import Folder
from hotset.persistence.journal_drain import JournalDrain
from hotset.replication.manager import Replication
from hotset.server.durability import Durability
from hotset.server.network.acceptor import connections_allowed
from hotset.server.network.registry import Registry
from hotset.server.network.sockets import Endpoint
from hotset.server.peering import new_dialer, new_node
from hotset.server.settings import live
from hotset.server.settings.options import Settings

log = logging.getLogger("hotset.server")


class Server:
    """What `hotset.commands.host.Host` describes. Commands call it from any thread."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        endpoints: list[Endpoint],
        tls: ssl.SSLContext | None,
        folder: Folder | None,
    ) -> None:
        settings.threads = settings.thread_count
        self.settings, self.store, self.endpoints = settings, store, endpoints
        self.limits = Limits(settings)
        self.stopping, self.saves_at_end = asyncio.Event(), True
        self._loop = asyncio.get_running_loop()
        self._flush: asyncio.Task[None] | None = None
        self._noting_obstacles = threading.Lock()

        self._run_id = secrets.token_hex(20)
        self._started_at = self._sampled_at = time.monotonic()
        self._sampled_commands = self._commands_per_second = self._peak_used_bytes = 0

        self.observer = Observer(self)
        self.analyzer = Analyzer(store, curve=not settings.no_curve, hot_keys=True)
        self.notifier = ChangeNotifier(store, self.limits)
        self.channels = self.notifier.channels
        self.scripts = Scripts()

        self.durability = (
            Durability(folder, store, settings.fsync, self.note_obstacles) if folder else None
        )
        self.persistence = self.durability.persistence if self.durability else None
        self.journal_drain = (
            self.persistence.journal_drain if self.persistence else JournalDrain(store)
        )
        self.dialer = new_dialer(settings)
        self.replication = Replication(self, self.journal_drain.to_replicas, self.dialer, settings)
        self.cluster = (
            new_node(self, self.replication, self.dialer, settings, endpoints)
            if settings.cluster
            else None
        )
        self.note_obstacles()

        self._routes = routes = Routes(self, settings)
        self.registry = Registry(
            self, settings, lambda: HttpSession(routes, settings), self.durability, tls
        )
        self._check_store(vars(settings))
        self.apply_settings()

    def sample_activity(self) -> None:
        """Called often. It takes a sample about once a second."""
        if (elapsed := time.monotonic() - self._sampled_at) > 0.9:
            before, self._sampled_commands = (
                self._sampled_commands,
                self.registry.traffic().commands,
            )
            self._sampled_at += elapsed
            self._commands_per_second = max(round((self._sampled_commands - before) / elapsed), 0)
            self._peak_used_bytes = max(self._peak_used_bytes, self.store.used_bytes)

    def _check_store(self, values: Mapping[str, Any]) -> None:
        """Raise StoreError if the store cannot do what these settings ask."""
        if values.get("memcached_port") is not None:
            self.store.require_layout(2, "the memcached protocol")
        if values.get("replica_of"):
            self.store.require_layout(2, "replication")
        if values.get("notify_keyspace_events"):
            self.store.require_layout(2, "keyspace notifications")
        self.store.compress_over(values.get("compress_over", self.settings.compress_over))

    def apply_settings(self) -> None:
        settings = self.settings
        logging.getLogger("hotset").setLevel(settings.log_level.upper())
        allowed = connections_allowed(settings.max_connections, settings.thread_count)
        if allowed < settings.max_connections:
            log.warning("the limit on open files (ulimit -n) allows only %d connections", allowed)
            settings.max_connections = allowed
        self.limits.update(settings)
        self.notifier.configure(settings.notify_keyspace_events, settings.max_tracked)
        self.observer.limit_slow_log(settings.slowlog_max_len)
        # A log may yet put off a past deadline.
        if not (self.persistence and self.persistence.is_loading):
            self.registry.reactors[0].sweep_every(settings.sweep_interval)
        if settings.password is None:
            for client in self.clients():
                client.authenticated = True

    # What commands ask of their host

    @property
    def password(self) -> str | None:
        return self.settings.password

    def obstacle(self, *, writes: bool) -> str | None:
        of_disk = self.durability.obstacle(writes=writes) if self.durability else None
        return of_disk or self.replication.obstacle(writes=writes)

    def note_obstacles(self) -> None:
        with self._noting_obstacles:
            self.limits.is_loading = self.obstacle(writes=False) is not None
            self.limits.refuses_writes = self.obstacle(writes=True) is not None

    async def pass_requests(self) -> None:
        await self.registry.pass_reactors()

    def clients(self) -> list[Client]:
        return self.registry.clients()

    def disconnect(self, client: Client) -> None:
        self.registry.disconnect(client)

    def schedule_flush(self, seconds: float | None) -> None:
        def reschedule() -> None:
            if self._flush:
                self._flush.cancel()
            if seconds is not None:
                self._flush = asyncio.create_task(self._flush_after(seconds))

        self._loop.call_soon_threadsafe(reschedule)

    async def _flush_after(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        try:
            if self.cluster:
                await self.cluster.flush(everywhere=True)
            elif not self.replication.role().primary:
                Database(self.store).clear()
        except HotsetError as error:
            log.warning("a flush_all that was due has failed: %s", error)

    def activity(self) -> Activity:
        settings, traffic = self.settings, self.registry.traffic()
        return Activity(
            run_id=self._run_id,
            uptime=time.monotonic() - self._started_at,
            port=settings.port or 0,
            threads=settings.thread_count,
            config_file=str(settings.config or ""),
            connections=len(self.registry),
            max_connections=settings.max_connections,
            total_connections=self.registry.accepted,
            rejected_connections=self.registry.rejected,
            total_commands=traffic.commands,
            total_errors=traffic.errors,
            total_received=traffic.received,
            total_sent=traffic.sent,
            commands_per_second=self._commands_per_second,
            peak_used_bytes=self._peak_used_bytes,
        )

    def reset_statistics(self) -> None:
        self.store.reset_statistics()
        self.registry.reset_statistics()
        self.analyzer.reset()
        self.observer.commands.reset()
        self._routes.timings.reset()
        self._peak_used_bytes = 0

    def configuration(self) -> dict[str, str]:
        return live.describe(self.settings)

    def configure(self, changes: Mapping[str, str]) -> None:
        values = live.parse_changes(self.settings, changes)
        may_be_open = (
            self.settings.no_auth
            or self.settings.tls_ca
            or all(each.is_local for each in self.endpoints)
        )
        if values.get("password", self.password) is None and not may_be_open:
            raise live.change_refused(
                "requirepass", "other machines can reach this server, so it needs a password"
            )
        try:
            self._check_store(values)
        except StoreError as error:
            raise live.change_refused(" ".join(changes), str(error)) from None
        vars(self.settings).update(values)
        self.apply_settings()

    def shut_down(self, *, saves: bool = True) -> None:
        self.saves_at_end = saves
        self._loop.call_soon_threadsafe(self.stopping.set)
