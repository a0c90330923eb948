"""The server: one store, the threads that serve it, and their start and end."""

import asyncio
import logging
import math
import secrets
import signal
import ssl
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import uvloop

from hotset.cluster.replication import Replication
from hotset.commands.client import Client, Limits
from hotset.commands.follower import Follower
from hotset.commands.host import Activity
from hotset.commands.observer import Observer
from hotset.commands.scripts import Scripts
from hotset.engine.database import Database
from hotset.engine.store import Store
from hotset.errors import HotsetError, StoreError
from hotset.http.routes import Routes
from hotset.http.session import HttpSession
from hotset.insight.watcher import Watcher
from hotset.persistence.folder import Folder
from hotset.persistence.pump import Pump
from hotset.server import live_settings
from hotset.server.acceptor import Acceptor, connections_allowed
from hotset.server.durability import Durability
from hotset.server.huge_pages import convert_to_huge_pages
from hotset.server.peering import check_peering, new_dialer, new_node, peer_context
from hotset.server.registry import Registry
from hotset.server.settings import Settings, SettingsError
from hotset.server.sockets import Endpoint, open_endpoints
from hotset.server.storage import lock_folder, store_for
from hotset.server.tls import server_context
from hotset.server.watching import watch

log = logging.getLogger("hotset.server")

# Docker and systemd allow at least 10 s between SIGTERM and SIGKILL.
_DRAIN_SECONDS = 5.0


def serve(settings: Settings, on_ready: Callable[[Settings, list[Endpoint]], None]) -> int:
    """Serve until told to stop, and return the exit status."""
    with ExitStack() as cleanup:
        check_peering(settings)
        tls = server_context(settings)
        folder = lock_folder(settings, cleanup)
        endpoints = open_endpoints(settings, cleanup)
        store = store_for(settings)

        async def run() -> int:
            return await Server(settings, store, endpoints, tls, folder).run(on_ready)

        return uvloop.run(run())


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
        self.store = store
        self.limits = Limits(settings)
        self._settings = settings
        self._endpoints = endpoints
        self._loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        self._exit_status = 0
        self._run_id = secrets.token_hex(20)
        self._started_at = time.monotonic()
        self._commands_per_second = self._peak_used_bytes = 0
        self.observer = Observer(self)
        self.watcher = Watcher(store, curve=not settings.no_curve, hot_keys=True)
        self.follower = Follower(store, self.limits)
        self.channels = self.follower.channels
        self.scripts = Scripts()
        self._flush: asyncio.Task[None] | None = None
        self._durability = (
            Durability(folder, store, settings.fsync, self.note_obstacles) if folder else None
        )
        self.keeper = self._durability.keeper if self._durability else None
        self._saves = True  # at the end
        self._pump = self.keeper.pump if self.keeper else Pump(store)
        self._dialer = dialer = new_dialer(settings)
        self.replication = Replication(self, self._pump.to_replicas, dialer, settings)
        self.cluster = (
            new_node(self, self.replication, dialer, settings, endpoints)
            if settings.cluster
            else None
        )
        self._noting_obstacles = threading.Lock()
        self.note_obstacles()
        self._routes = routes = Routes(self, settings)
        self._registry = Registry(
            self, settings, lambda: HttpSession(routes, settings), self._durability
        )
        self._registry.tls = tls
        self._check_store(vars(settings))
        self._apply_settings()

    async def run(self, on_ready: Callable[[Settings, list[Endpoint]], None]) -> int:
        for number in signal.SIGTERM, signal.SIGINT:
            self._loop.add_signal_handler(number, self._stopping.set)
        if self._registry.tls:
            self._loop.add_signal_handler(signal.SIGHUP, self._reload_certificates)
        loops = {f"reactor-{n}": reactor.run for n, reactor in enumerate(self._registry.reactors)}
        threads = [
            threading.Thread(target=self._run_loop, args=[loop], name=name)
            for name, loop in (loops | {"follower": self.follower.run}).items()
        ]
        chores = [asyncio.create_task(self._keep_house())]
        try:
            for thread in threads:
                thread.start()
            acceptors = [Acceptor(endpoint, self._registry.admit) for endpoint in self._endpoints]
            if await self._get_ready():
                chores += self._start_serving()
                on_ready(self._settings, self._endpoints)
                await self._stopping.wait()
            log.info("stopping")
            await self._leave_peers()
            for acceptor in acceptors:
                acceptor.close()
            await self._drain()
        finally:
            for chore in chores:
                chore.cancel()
            self._registry.stop()
            self.follower.stop()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
            if self.keeper and not self.keeper.close(saves=self._saves):
                log.error("the last writes are not on the disk")
                self._exit_status = 1
            self._pump.stop()
        return self._exit_status

    async def _get_ready(self) -> bool:
        """Return whether it did, before it was told to stop."""
        if self._durability and not await self._durability.load(self._stopping):
            return False
        await self.replication.follow(self._settings.replica_of)
        return not self.cluster or await self._unless_stopped(self.cluster.start())

    async def _leave_peers(self) -> None:
        """Clients are served meanwhile. A second signal says not to wait."""
        if self.cluster:
            self._stopping.clear()
            if not self._exit_status:
                await self._unless_stopped(self.cluster.hand_over())
            with suppress(TimeoutError):  # it waits for reactors, and one may have failed
                await asyncio.wait_for(self.cluster.close(), _DRAIN_SECONDS)

    async def _unless_stopped(self, work: Coroutine[Any, Any, None]) -> bool:
        working, stopped = asyncio.create_task(work), asyncio.create_task(self._stopping.wait())
        await asyncio.wait([working, stopped], return_when="FIRST_COMPLETED")
        stopped.cancel()
        if working.cancel():
            await asyncio.wait([working])
            return False
        working.result()
        return True

    def _start_serving(self) -> list[asyncio.Task[None]]:
        """The chores that would only disturb loading."""
        self._apply_settings()
        chores = [watch(self.watcher)]
        if self._settings.name is None:
            chores.append(convert_to_huge_pages(self.store))
        return [asyncio.create_task(chore) for chore in chores]

    def _reload_certificates(self) -> None:
        try:
            self._registry.tls, self._dialer.tls = (
                server_context(self._settings),
                peer_context(self._settings),
            )
            log.info("reloaded the certificates")
        except SettingsError as error:
            log.error("keeping the old certificates: %s", error)

    def _run_loop(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except Exception:
            # Its clients would hang, and so would every new one that was given to it.
            log.exception("a network thread failed")
            self._exit_status = 1
            self.shut_down()

    async def _drain(self) -> None:
        """Finish the replies under way, unless a second signal says not to wait."""
        self._stopping.clear()
        followers = self.replication.source.clients()
        self._registry.drain(followers)
        await self._wait_for_clients(
            lambda: len(self._registry) > sum(not c.closing for c in followers)
        )
        await self.replication.close()
        self._registry.drain()
        await self._wait_for_clients(lambda: len(self._registry) > 0)

    async def _wait_for_clients(self, are_there: Callable[[], bool]) -> None:
        limit = time.monotonic() + _DRAIN_SECONDS
        while are_there() and time.monotonic() < limit and not self._stopping.is_set():
            await asyncio.sleep(0.005)

    async def _keep_house(self) -> None:
        commands, counted_at = 0, time.monotonic()
        while True:
            # Each round delays a few requests, so it comes only as often as the timeouts need.
            shortest = min(self._settings.request_timeout, self._settings.idle_timeout or math.inf)
            await asyncio.sleep(min(max(shortest / 1000 / 4, 0.05), 1))
            self._registry.close_overdue()
            if self.store.is_destroyed and not self._exit_status:
                # Its name may already be another store's, beside which this one would go stale.
                log.error('store "%s" was destroyed, so the server stops', self._settings.name)
                self._exit_status = 1
                self.shut_down()
            if (elapsed := time.monotonic() - counted_at) > 0.9:
                before, commands = commands, self._registry.traffic().commands
                counted_at += elapsed
                self._commands_per_second = max(round((commands - before) / elapsed), 0)
                self._peak_used_bytes = max(self._peak_used_bytes, self.store.used_bytes)

    def _check_store(self, values: Mapping[str, Any]) -> None:
        """Raise StoreError if the store cannot do what these settings ask."""
        if values.get("memcached_port") is not None:
            self.store.require_layout(2, "the memcached protocol")
        if values.get("replica_of"):
            self.store.require_layout(2, "replication")
        if values.get("notify_keyspace_events"):
            self.store.require_layout(2, "keyspace notifications")
        self.store.compress_over(values.get("compress_over", self._settings.compress_over))

    def _apply_settings(self) -> None:
        settings = self._settings
        logging.getLogger("hotset").setLevel(settings.log_level.upper())
        allowed = connections_allowed(settings.max_connections, settings.thread_count)
        if allowed < settings.max_connections:
            log.warning("the limit on open files (ulimit -n) allows only %d connections", allowed)
            settings.max_connections = allowed
        self.limits.update(settings)
        self.follower.configure(settings.notify_keyspace_events, settings.max_tracked)
        self.observer.limit_slow_log(settings.slowlog_max_len)
        if not (self.keeper and self.keeper.is_loading):  # a log may yet put off a past deadline
            self._registry.reactors[0].sweep_every(settings.sweep_interval)
        if settings.password is None:
            for client in self.clients():
                client.authenticated = True

    # What commands ask of their host

    @property
    def password(self) -> str | None:
        return self._settings.password

    def obstacle(self, *, writes: bool) -> str | None:
        of_disk = self._durability.obstacle(writes=writes) if self._durability else None
        return of_disk or self.replication.obstacle(writes=writes)

    def note_obstacles(self) -> None:
        with self._noting_obstacles:
            self.limits.is_loading = self.obstacle(writes=False) is not None
            self.limits.refuses_writes = self.obstacle(writes=True) is not None

    async def pass_requests(self) -> None:
        await self._registry.pass_reactors()

    def clients(self) -> list[Client]:
        return self._registry.clients()

    def disconnect(self, client: Client) -> None:
        self._registry.disconnect(client)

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
        settings, traffic = self._settings, self._registry.traffic()
        return Activity(
            run_id=self._run_id,
            uptime=time.monotonic() - self._started_at,
            port=settings.port or 0,
            threads=settings.thread_count,
            config_file=str(settings.config or ""),
            connections=len(self._registry),
            max_connections=settings.max_connections,
            total_connections=self._registry.accepted,
            rejected_connections=self._registry.rejected,
            total_commands=traffic.commands,
            total_errors=traffic.errors,
            total_received=traffic.received,
            total_sent=traffic.sent,
            commands_per_second=self._commands_per_second,
            peak_used_bytes=self._peak_used_bytes,
        )

    def reset_statistics(self) -> None:
        self.store.reset_statistics()
        self._registry.reset_statistics()
        self.watcher.reset()
        self.observer.commands.reset()
        self._routes.timings.reset()
        self._peak_used_bytes = 0

    def configuration(self) -> dict[str, str]:
        return live_settings.describe(self._settings)

    def configure(self, changes: Mapping[str, str]) -> None:
        values = live_settings.parse_changes(self._settings, changes)
        may_be_open = (
            self._settings.no_auth
            or self._settings.tls_ca
            or all(each.is_local for each in self._endpoints)
        )
        if values.get("password", self.password) is None and not may_be_open:
            raise live_settings.change_refused(
                "requirepass", "other machines can reach this server, so it needs a password"
            )
        try:
            self._check_store(values)
        except StoreError as error:
            raise live_settings.change_refused(" ".join(changes), str(error)) from None
        vars(self._settings).update(values)
        self._apply_settings()

    def shut_down(self, *, saves: bool = True) -> None:
        self._saves = saves
        self._loop.call_soon_threadsafe(self._stopping.set)
