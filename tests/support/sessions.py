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
from hotset.commands.redis.flushing import FlushCommands
from hotset.commands.redis.scripting import ScriptCommands
from hotset.commands.stats.meter import Meter
from hotset.commands.stats.timings import Timings
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.header import Header
from hotset.http.inspection import InspectionRoutes
from hotset.http.key_routes import KeyRoutes
from hotset.http.probes import ProbeRoutes
from hotset.http.responder import Responders
from hotset.http.routes import TIMED_ROUTES, Routes
from hotset.http.session import HttpSession
from hotset.server.settings.options import Settings


def new_dispatcher(settings, store=None, is_frozen=True, obstacle=None):
    """It has only the commands that need no more than a store."""
    store, limits = store or create_store(Header.new(1024**2)), Limits(settings)
    store.compress_over(settings.compress_over)
    if is_frozen:
        store.advance_clock(0)
    availability = Availability(limits)
    if obstacle:
        obstacle.join(availability)
    dispatcher = Dispatcher(store, limits, availability, observe=lambda *_: None)
    dispatcher.install(FlushCommands(None), ScriptCommands(Scripts()))
    return dispatcher


def new_session(kind, store=None, is_frozen=True, obstacle=None, **settings):
    dispatcher = new_dispatcher(Settings(**settings), store, is_frozen, obstacle)
    return kind(dispatcher, Peer(1, "client:1", "server:1", 3), Meter(len(every_command())))


def new_routes(settings):
    return Routes(KeyRoutes(settings), InspectionRoutes(Limits(settings)), ProbeRoutes(None, None))


def new_http_session(settings, obstacle=None):
    dispatcher = new_dispatcher(settings, obstacle=obstacle)
    responders = Responders(dispatcher, new_routes(settings), Timings(TIMED_ROUTES))
    return HttpSession(responders.new(), settings)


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
