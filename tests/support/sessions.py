"""Protocol sessions on a real store, with no sockets."""

import asyncio
from types import SimpleNamespace

from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.refusals import settle
from hotset.commands.host import Peer
from hotset.commands.lua.script_cache import Scripts
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.stats.observer import Observer
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.header import Header
from hotset.persistence.journal_drain import JournalDrain
from hotset.replication.manager import Replication
from hotset.server.settings.options import Settings


def new_host(settings, store=None, is_frozen=True):
    host = SimpleNamespace(
        store=store or create_store(Header.new(1024**2)),
        limits=Limits(settings),
        password=settings.password,
        persistence=None,
        cluster=None,
    )
    host.obstacle = lambda writes: None
    host.replication = Replication(host, JournalDrain(host.store).to_replicas, None, settings)
    host.observer = Observer(host)
    host.notifier = ChangeNotifier(host.store, host.limits)
    host.channels, host.scripts = host.notifier.channels, Scripts()
    host.store.compress_over(settings.compress_over)
    if is_frozen:
        host.store.advance_clock(0)
    return host


def new_session(kind, store=None, is_frozen=True, **settings):
    host = new_host(Settings(**settings), store, is_frozen)
    return kind(host, Peer(1, "client:1", "server:1", 3), host.observer.commands.new_meter())


def converse(session, pieces):
    """All that a session says to these pieces of input, with parked commands run in between."""
    replies = b""
    for piece in pieces:
        replies += session.feed(piece)
        while session.client.parked:
            session.resume(asyncio.run(settle(session.client.parked)))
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
