"""What must hold of every protocol, whatever a client sends.

An input's first byte chooses the settings, its second where the rest is cut into pieces.
"""

import logging
import random
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import NamedTuple

from hotset.commands import catalog  # noqa: F401
from hotset.commands.client import Limits
from hotset.commands.follower import Follower
from hotset.commands.host import Peer
from hotset.commands.meter import Meter
from hotset.commands.results import CommandError
from hotset.commands.table import every_command
from hotset.engine.audit import audit
from hotset.server.settings import Settings
from tests.fuzz.stores import CRAMPED, ROOMY, entries_of, state_of, still_store
from tests.support.sessions import converse

PLAIN = {}  # a short input meets no limit, so a model need not know of any
SETTINGS = (
    PLAIN,
    {"password": "secret"},
    {"max_key_size": 8, "max_value_size": 40, "max_arguments": 8, "max_line_size": 64},
    {"compress_over": 16, "ttl": 5000, "max_unread": 1024},
)
_ALWAYS = {"max_value_size": CRAMPED, "slowlog_log_slower_than": -1}
# Their replies tell of the real time, of chance, or of how much input has come.
_VARYING = {"time", "randomkey", "client|info"}
_LABELS = [command.label for command in every_command()]


class Outcome(NamedTuple):
    replies: bytes
    has_ended: bool
    state: dict
    is_repeatable: bool


class _Absent:
    """In place of what only a server has. Above all, no input can make it dial an address."""

    def __init__(self, **present):
        vars(self).update(present)

    def __getattr__(self, name):
        return _Absent()

    def __call__(self, *arguments, **options):
        raise CommandError("ERR there is no server")


def with_each_setting(conversations):
    for cuts, text in enumerate(conversations):
        yield from (bytes([choice, cuts % 256]) + text for choice in range(len(SETTINGS)))


def check_conversation(kind, data, check_replies):
    """Return what was sent, the settings, and the outcome."""
    choice, cuts = data[:2].ljust(2, b"\0")
    sent, settings = data[2:], SETTINGS[choice % len(SETTINGS)]
    whole, cut = outcome(kind, [sent], settings), outcome(kind, _pieces(sent, cuts), settings)
    assert whole == cut or not whole.is_repeatable, (whole, cut)
    check_replies(whole.replies)
    return sent, settings, whole


def outcome(kind, pieces, settings):
    store = still_store(ROOMY if settings is PLAIN else CRAMPED)
    meter = Meter(len(_LABELS))
    session = kind(_lone_host(store, settings), Peer(1, "client:1", "server:1", 3), meter)
    with _no_logged_errors():
        replies = converse(session, pieces)
        while more := converse(session, [b""]):  # requests wait while replies are unread
            replies += more
    audit(store)
    state, called = state_of(entries_of(store)), {_LABELS[number] for number in meter.read()}
    if "password" in settings and not called & {"auth", "hello"}:
        assert not state, "a stranger has written"
    return Outcome(replies, session.client.closing, state, not called & _VARYING)


def _pieces(data, cuts):
    """Single bytes if `cuts` is under two. The higher it is, the longer they may be."""
    lengths, start = random.Random(cuts), 0
    while start < len(data):
        yield data[start : (start := start + 1 + int(lengths.random() * cuts))]


def _lone_host(store, choices):
    settings = Settings(**_ALWAYS | choices)
    store.compress_over(settings.compress_over)
    follower = Follower(store, limits := Limits(settings))
    return _Absent(
        store=store,
        limits=limits,
        password=settings.password,
        follower=follower,
        channels=follower.channels,
        keeper=None,
        cluster=None,
        obstacle=lambda writes: None,
        schedule_flush=lambda seconds: None,
        replication=_Absent(role=lambda: _Absent(primary=None, offset=0, replicas=[])),
        observer=_Absent(set_monitoring=lambda client, is_on: None),
    )


@contextmanager
def _no_logged_errors():
    """A command that raises is logged, and its client is told only of an internal error."""
    log, handler = logging.getLogger("hotset"), BufferingHandler(capacity=10**6)
    handler.setLevel(logging.ERROR)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
    assert not handler.buffer, handler.format(handler.buffer[0])
