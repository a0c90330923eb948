"""Puts a server together around one store. Each part is given the parts that it needs.

Nothing but the lifecycle holds the Server, so no part can reach another through it.
"""

import asyncio
import logging
import ssl

from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.dispatcher import Dispatcher
from hotset.commands.dispatch.table import every_command
from hotset.commands.http.inspection import ReportCommands
from hotset.commands.lua.script_cache import Scripts
from hotset.commands.memcached.admin import MemcachedCommands
from hotset.commands.memcached.delayed_flush import DelayedFlush
from hotset.commands.redis.client import ClientCommands
from hotset.commands.redis.cluster import ClusterCommands
from hotset.commands.redis.connection import ClientCleanup, ConnectionCommands
from hotset.commands.redis.diagnostics import DiagnosticCommands
from hotset.commands.redis.flushing import FlushCommands
from hotset.commands.redis.info import InfoCommands
from hotset.commands.redis.persistence import PersistenceCommands
from hotset.commands.redis.pubsub import PubSubCommands
from hotset.commands.redis.replication import ReplicationCommands
from hotset.commands.redis.scripting import ScriptCommands
from hotset.commands.redis.server import ServerCommands
from hotset.commands.redis.tracking import TrackingCommands
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.stats.monitors import Monitors
from hotset.commands.stats.observer import Observer
from hotset.commands.stats.slowlog import SlowLog
from hotset.commands.stats.status import ServerStatus
from hotset.commands.stats.timings import Timings
from hotset.engine.store.database import Database
from hotset.engine.store.store import Store
from hotset.http.inspection import InspectionRoutes
from hotset.http.key_routes import KeyRoutes
from hotset.http.probes import ProbeRoutes
from hotset.http.responder import Responders
from hotset.http.routes import TIMED_ROUTES, Routes
from hotset.http.session import HttpSession
from hotset.insight.analyzer import Analyzer
from hotset.persistence.folder import Folder
from hotset.persistence.journal_drain import JournalDrain
from hotset.replication.manager import Replication
from hotset.server.activity import ActivityMeter
from hotset.server.durability import Durability
from hotset.server.network.acceptor import connections_allowed
from hotset.server.network.registry import Registry
from hotset.server.network.sockets import Endpoint
from hotset.server.peering import new_dialer, new_node
from hotset.server.settings.live import LiveSettings
from hotset.server.settings.options import Settings

log = logging.getLogger("hotset.server")


class Server:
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
        self.stopping, self.saves_at_end = asyncio.Event(), True
        self._loop = asyncio.get_running_loop()
        self._build_dispatch()
        self._build_persistence(folder)
        self._build_network(tls)
        self._build_peering()
        self._build_reporting()
        self._install_commands()
        self._live_settings.check_store()
        self.apply_settings()

    def _build_dispatch(self) -> None:
        is_local = all(endpoint.is_local for endpoint in self.endpoints)
        self._live_settings = LiveSettings(self.settings, self.store, is_local, self.apply_settings)
        self._limits = Limits(self.settings)
        self._availability = Availability(self._limits)
        self._slow_log, self._monitors = SlowLog(), Monitors(self._limits)
        observer = Observer(self._slow_log, self._monitors, self._live_settings.describe())
        self._dispatcher = Dispatcher(
            self.store, self._limits, self._availability, observer.observe
        )
        self._command_timings = Timings([command.label for command in every_command()])
        self.notifier = ChangeNotifier(self.store, self._limits)
        self._cleanup = ClientCleanup(self._monitors, self.notifier.channels)

    def _build_persistence(self, folder: Folder | None) -> None:
        self.durability = (
            Durability(folder, self.store, self.settings.fsync, self._availability)
            if folder
            else None
        )
        self.persistence = self.durability.persistence if self.durability else None
        self.journal_drain = (
            self.persistence.journal_drain if self.persistence else JournalDrain(self.store)
        )

    def _build_network(self, tls: ssl.SSLContext | None) -> None:
        self.registry = Registry(
            self.settings,
            self._dispatcher,
            timings=self._command_timings,
            notifier=self.notifier,
            durability=self.durability,
            tls=tls,
            new_http_session=lambda: HttpSession(self._responders.new(), self.settings),
            on_disconnect=self._cleanup,
        )

    def _build_peering(self) -> None:
        self.dialer = new_dialer(self.settings)
        self.replication = Replication(
            self.store,
            self.settings,
            consumer=self.journal_drain.to_replicas,
            connections=self.registry,
            availability=self._availability,
            dialer=self.dialer,
        )
        self.cluster = self._dispatcher.router = None
        if self.settings.cluster:
            self.cluster = self._dispatcher.router = new_node(
                self.settings,
                self.endpoints,
                store=self.store,
                limits=self._limits,
                notifier=self.notifier,
                connections=self.registry,
                replication=self.replication,
                dialer=self.dialer,
            )

    def _build_reporting(self) -> None:
        self.analyzer = Analyzer(self.store, curve=not self.settings.no_curve, hot_keys=True)
        self.activity = ActivityMeter(self.settings, self.store, self.registry)
        self._http_timings = Timings(TIMED_ROUTES)
        self._status = ServerStatus(
            store=self.store,
            activity=self.activity,
            command_timings=self._command_timings,
            http_timings=self._http_timings,
            analyzer=self.analyzer,
            notifier=self.notifier,
            persistence=self.persistence,
            replication=self.replication,
            cluster=self.cluster,
        )

    def _install_commands(self) -> None:
        channels, cluster, status = self.notifier.channels, self.cluster, self._status
        delayed_flush = DelayedFlush(Database(self.store), self.replication, cluster)
        self._dispatcher.install(
            ClientCommands(self.registry, channels),
            ClusterCommands(cluster, channels, has_tls=bool(self.settings.tls_cert)),
            ConnectionCommands(self.replication, self._cleanup),
            DiagnosticCommands(self._slow_log, self._monitors, status),
            FlushCommands(cluster),
            InfoCommands(status),
            MemcachedCommands(status, delayed_flush, cluster),
            PersistenceCommands(self.persistence),
            PubSubCommands(channels, cluster),
            ReplicationCommands(self.replication),
            ReportCommands(status),
            ScriptCommands(Scripts()),
            ServerCommands(self._live_settings, status, self.stop),
            TrackingCommands(self.notifier.tracker, self.registry),
        )
        if missing := self._dispatcher.uninstalled():
            raise NotImplementedError(f"no family was installed for {', '.join(missing)}")
        routes = Routes(
            KeyRoutes(self.settings),
            InspectionRoutes(self._limits),
            ProbeRoutes(status, self._availability),
        )
        self._responders = Responders(self._dispatcher, routes, self._http_timings)

    def apply_settings(self) -> None:
        """Pass on those that can change to the parts that keep a copy. For any thread."""
        settings = self.settings
        logging.getLogger("hotset").setLevel(settings.log_level.upper())
        allowed = connections_allowed(settings.max_connections, settings.thread_count)
        if allowed < settings.max_connections:
            log.warning("the limit on open files (ulimit -n) allows only %d connections", allowed)
            settings.max_connections = allowed
        self._limits.update(settings)
        settings.max_buffers = settings.buffer_limit
        self.registry.budget.set_limit(settings.max_buffers)
        self.notifier.configure(settings.notify_keyspace_events, settings.max_tracked)
        self._slow_log.limit(settings.slowlog_max_len)
        if not (self.persistence and self.persistence.is_loading):  # which stores nothing expired
            self.registry.reactors[0].sweep_every(settings.sweep_interval)
        if settings.password is None:
            for client in self.registry.clients():
                client.authenticated = True

    def stop(self, saves: bool = True) -> None:
        """Have the lifecycle stop the server, after a snapshot if it `saves`. For any thread."""
        self.saves_at_end = saves
        self._loop.call_soon_threadsafe(self.stopping.set)
