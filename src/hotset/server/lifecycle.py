"""A server's start and stop, in order, and the chores in between.

It listens before it has loaded, so that clients are told to wait. It hands over its slots before
it stops listening, and lets its replicas go last, so that they get the last writes.

If its named store loses its file, it stops and starts again on the store that the other users move
to. The listening sockets stay open meanwhile, so a client that connects again only waits.
"""

import asyncio
import gc
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from typing import Any

import uvloop

from hotset.engine.named.store import NamedStore
from hotset.engine.resizing.live import PAUSE_SECONDS, step_if_abandoned
from hotset.engine.store.store import Store
from hotset.server.analysis import keep_analyzing
from hotset.server.huge_pages import convert_to_huge_pages
from hotset.server.network.acceptor import Acceptor
from hotset.server.network.sockets import Endpoint, open_endpoints
from hotset.server.network.tls import server_context
from hotset.server.peering import check_peering, peer_context
from hotset.server.server import Server
from hotset.server.settings.options import Settings, SettingsError
from hotset.server.storage import lock_folder, store_for, successor_for

log = logging.getLogger("hotset.server")

OnReady = Callable[[Settings, list[Endpoint]], None]

# Docker and systemd allow at least 10 s between SIGTERM and SIGKILL.
_DRAIN_SECONDS = 5.0
_NAME_CHECK_SECONDS = 0.1
_RESIZE_CHECK_SECONDS = 0.5


def serve(settings: Settings, on_ready: OnReady) -> int:
    """Serve until told to stop, and return the exit status."""
    with ExitStack() as cleanup:
        _reset_signals()
        check_peering(settings)
        tls = server_context(settings)
        folder = lock_folder(settings, cleanup)
        endpoints = open_endpoints(settings, cleanup)
        store = store_for(settings)

        async def run(store: Store, on_ready: OnReady) -> int | None:
            server = Server(settings, store, endpoints, tls, folder)
            return await Lifecycle(server).run(on_ready)

        while (status := uvloop.run(run(store, on_ready))) is None:
            _reset_signals()  # whose handlers keep the last server
            last = store.header
            del store
            gc.collect()  # the next store may need this one's memory
            store, on_ready = successor_for(settings, last), lambda *_: None
        return status


def _reset_signals() -> None:
    """For while there is no loop to handle them."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)


class Lifecycle:
    def __init__(self, server: Server) -> None:
        self._server, self._settings, self._stopping = server, server.settings, server.stopping
        self._registry, self._cluster = server.registry, server.cluster
        self._exit_status = 0
        self._is_stopping = self._starts_again = False

    async def run(self, on_ready: OnReady) -> int | None:
        """Return the exit status, or None if the server must start again on another store."""
        server = self._server
        self._handle_signals()
        threads = self._new_threads()
        chores = [asyncio.create_task(self._keep_house())]
        if isinstance(server.store, NamedStore):
            chores.append(asyncio.create_task(self._stop_when_retired(server.store)))
        try:
            for thread in threads:
                thread.start()
            acceptors = [Acceptor(endpoint, self._registry.admit) for endpoint in server.endpoints]
            if await self._get_ready():
                chores += self._start_serving()
                on_ready(self._settings, server.endpoints)
                await self._stopping.wait()
            self._is_stopping = True
            log.info("moving to the new store" if self._starts_again else "stopping")
            await self._leave_peers()
            for acceptor in acceptors:
                acceptor.close(keeps_socket=self._starts_again)
            await self._drain()
        finally:
            for chore in chores:
                chore.cancel()
            self._registry.stop()
            server.notifier.stop()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
            if server.persistence and not server.persistence.close(saves=server.saves_at_end):
                log.error("the last writes are not on the disk")
                self._exit_status = 1
            server.journal_drain.stop()
        return None if self._starts_again and not self._exit_status else self._exit_status

    def _handle_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, self._stop_for_good)
        loop.add_signal_handler(signal.SIGHUP, self._reload_certificates)

    def _stop_for_good(self) -> None:
        self._starts_again = False
        self._stopping.set()

    def _new_threads(self) -> list[threading.Thread]:
        loops = {f"reactor-{n}": reactor.run for n, reactor in enumerate(self._registry.reactors)}
        loops["notifier"] = self._server.notifier.run
        return [
            threading.Thread(target=self._run_loop, args=[loop], name=name)
            for name, loop in loops.items()
        ]

    async def _get_ready(self) -> bool:
        """Return whether it did, before it was told to stop."""
        durability = self._server.durability
        if durability and not await durability.load(self._stopping):
            return False
        await self._server.replication.follow(self._settings.replica_of)
        return not self._cluster or await self._unless_stopped(self._cluster.start())

    async def _leave_peers(self) -> None:
        """Clients are served meanwhile. A second signal says not to wait."""
        if self._cluster:
            self._stopping.clear()
            if not (self._exit_status or self._starts_again):
                await self._unless_stopped(self._cluster.hand_over())
            with suppress(TimeoutError):  # it waits for reactors, and one may have failed
                await asyncio.wait_for(self._cluster.close(), _DRAIN_SECONDS)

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
        self._server.apply_settings()
        chores = [keep_analyzing(self._server.analyzer), self._finish_resizes()]
        if self._settings.name is None:
            chores.append(convert_to_huge_pages(self._server.store))
        return [asyncio.create_task(chore) for chore in chores]

    def _reload_certificates(self) -> None:
        if not self._registry.tls:
            log.info("ignoring SIGHUP, since there are no certificates to reload")
            return
        try:
            self._registry.tls, self._server.dialer.tls = (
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
            self._fail()

    def _fail(self) -> None:
        """For any thread."""
        self._exit_status = 1
        self._server.stop()

    async def _drain(self) -> None:
        """Finish the replies under way, unless a second signal says not to wait."""
        self._stopping.clear()
        replicas = self._server.replication.primary.clients()
        self._registry.drain(spared=replicas)
        await self._wait_for_clients(
            lambda: len(self._registry) > sum(not each.closing for each in replicas)
        )
        await self._server.replication.close()
        self._registry.drain()
        await self._wait_for_clients(lambda: len(self._registry) > 0)

    async def _wait_for_clients(self, are_there: Callable[[], bool]) -> None:
        limit = time.monotonic() + _DRAIN_SECONDS
        while are_there() and time.monotonic() < limit and not self._stopping.is_set():
            await asyncio.sleep(0.005)

    async def _stop_when_retired(self, store: NamedStore) -> None:
        """The store's other users move to a new one, beside which this one would go stale."""
        while not store.retire_if_unnamed():
            await asyncio.sleep(_NAME_CHECK_SECONDS)
        name = self._settings.name
        if store.is_destroyed:
            log.error('store "%s" was destroyed, so the server stops', name)
            self._fail()
        elif not self._is_stopping and not self._stopping.is_set():
            log.warning('store "%s" was removed, so a new one takes its place', name)
            self._starts_again = True
            self._server.stop(saves=False)

    async def _finish_resizes(self) -> None:
        """Those whose caller has died or hung up, or was in a transaction."""
        while True:
            is_busy = step_if_abandoned(self._server.store)
            await asyncio.sleep(PAUSE_SECONDS if is_busy else _RESIZE_CHECK_SECONDS)

    async def _keep_house(self) -> None:
        while True:
            # Each round delays a few requests, so it comes only as often as the timeouts need.
            shortest = min(self._settings.request_timeout, self._settings.idle_timeout or math.inf)
            await asyncio.sleep(min(max(shortest / 1000 / 4, 0.05), 1))
            self._registry.close_overdue()
            self._registry.return_memory()
            self._server.activity.sample()
