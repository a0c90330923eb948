"""Protocol sessions on a real store, with no sockets."""

import asyncio

from hotset.commands import catalog  # noqa: F401
from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.dispatcher import Dispatcher
from hotset.commands.dispatch.parking import settle
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.table import every_command
from hotset.commands.lua.script_cache import Scripts
from hotset.commands.redis.client import ClientCommands
from hotset.commands.redis.connection import ClientCleanup, ConnectionCommands
from hotset.commands.redis.flushing import FlushCommands
from hotset.commands.redis.info import InfoCommands
from hotset.commands.redis.scripting import ScriptCommands
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.stats.meter import Meter
from hotset.commands.stats.monitors import Monitors
from hotset.commands.stats.status import ServerStatus
from hotset.commands.stats.timings import Timings
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.header import Header
from hotset.http.inspection import InspectionRoutes
from hotset.http.key_routes import KeyRoutes
from hotset.http.probes import ProbeRoutes
from hotset.http.responder import Responders
from hotset.http.routes import TIMED_ROUTES, Routes
from hotset.http.session import HttpSession
from hotset.persistence.journal_drain import JournalDrain
from hotset.replication.manager import Replication
from hotset.server.settings.options import Settings


class Parts:
    """Those of a server that need neither sockets nor an event loop, and their commands."""

    def __init__(self, settings, store=None, is_frozen=True):
        store, limits = store or create_store(Header.new(1024**2)), Limits(settings)
        store.compress_over(settings.compress_over)
        if is_frozen:
            store.advance_clock(0)
        self.settings, self.availability = settings, Availability(limits)
        self.dispatcher = Dispatcher(store, limits, self.availability, observe=lambda *_: None)
        self.notifier = ChangeNotifier(store, limits)
        replication = Replication(
            store,
            settings,
            consumer=JournalDrain(store).to_replicas,
            connections=None,
            availability=self.availability,
            dialer=None,
        )
        status = ServerStatus(
            store=store,
            activity=None,
            command_timings=None,
            http_timings=None,
            analyzer=None,
            notifier=self.notifier,
            persistence=None,
            replication=replication,
            cluster=None,
        )
        self.dispatcher.install(
            ConnectionCommands(
                replication, ClientCleanup(Monitors(limits), self.notifier.channels)
            ),
            ClientCommands(None, self.notifier.channels),
            FlushCommands(None),
            InfoCommands(status),
            ScriptCommands(Scripts()),
        )
        self.routes = Routes(
            KeyRoutes(settings), InspectionRoutes(limits), ProbeRoutes(status, self.availability)
        )

    def session(self, kind):
        peer = Peer(1, "client:1", "server:1", 3)
        return kind(self.dispatcher, peer, Meter(len(every_command())))

    def http_session(self):
        responders = Responders(self.dispatcher, self.routes, Timings(TIMED_ROUTES))
        return HttpSession(responders.new(), self.settings)


def new_session(kind, store=None, is_frozen=True, **settings):
    return Parts(Settings(**settings), store, is_frozen).session(kind)


def converse(session, pieces):
    """All that a session says to these pieces of input, with parked commands run in between."""
    replies = b""
    for piece in pieces:
        replies += session.feed(piece)
        while session.client.parked:
            session.resume(asyncio.run(settle(session.client.parked.coroutine)))
            replies += session.feed(b"")
    return replies


def bytewise(data):
    return [data[i : i + 1] for i in range(len(data))]


def however_fed(kind, data, **settings):
    """The replies and whether the session ended, which must not depend on how the input is cut."""
    outcomes = []
    for pieces in [data], bytewise(data), [data[: len(data) // 2], data[len(data) // 2 :]]:
        session = new_session(kind, **settings)
        outcomes.append((converse(session, pieces), session.client.closing))
    assert outcomes[1:] == outcomes[:-1]
    return outcomes[0]
