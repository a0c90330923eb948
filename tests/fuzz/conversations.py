"""What must hold of every protocol, whatever a client sends.

An input's first byte chooses the setup, and its second how the rest is cut into pieces.
"""

import logging
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import NamedTuple

from hotset.commands import catalog  # noqa: F401
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.table import every_command
from hotset.commands.stats.meter import Meter
from hotset.engine.store.audit import audit
from tests.fuzz.setups import Setup
from tests.fuzz.stores import CRAMPED, ROOMY, entries_of, state_of
from tests.support.sessions import converse

PLAIN = Setup(ROOMY)  # a line of text meets no limit, so a model need not know of any
_SETUPS = (
    PLAIN,
    Setup(CRAMPED, password="secret"),
    Setup(CRAMPED, max_key_size=8, max_value_size=40, max_arguments=8, max_line_size=64),
    Setup(CRAMPED, compress_over=16, ttl=5000, max_unread=1024),
)
_LABELS = [command.label for command in every_command()]
# Their replies tell of the real time, of chance, or of how much input has come.
_VARYING = {"time", "randomkey", "client|info", "lastsave"}


class Outcome(NamedTuple):
    replies: bytes
    has_ended: bool
    state: dict
    is_repeatable: bool


def in_each_setup(conversations):
    for cuts, text in enumerate(conversations):
        yield from (bytes([choice, cuts % 256]) + text for choice in range(len(_SETUPS)))


def check_conversation(kind, data, check_replies):
    """Return what was sent, the setup, and the outcome."""
    choice, cuts = data[:2].ljust(2, b"\0")
    sent, setup, step = data[2:], _SETUPS[choice % len(_SETUPS)], cuts + 1
    whole = outcome(kind, [sent], setup, audits=True)
    check_replies(whole.replies)
    if len(sent) > step:
        cut = outcome(kind, [sent[i : i + step] for i in range(0, len(sent), step)], setup)
        assert whole == cut or not whole.is_repeatable, (whole, cut)
    return sent, setup, whole


def outcome(kind, pieces, setup, *, audits=False):
    dispatcher, meter = setup.fresh_dispatcher(), Meter(len(_LABELS))
    session = kind(dispatcher, Peer(1, "client:1", "server:1", 3), meter)
    with _no_logged_errors():
        replies = converse(session, pieces)
        while more := converse(session, [b""]):  # requests wait while replies are unread
            replies += more
    if session.client.is_subscribed or session.client.tracking:  # which the dispatcher remembers
        setup.discard_dispatcher()
    state, called = (
        state_of(entries_of(dispatcher.store)),
        {_LABELS[number] for number in meter.read()},
    )
    if audits and called:
        audit(dispatcher.store)
    if dispatcher.limits.password and not called & {"auth", "hello"}:
        assert not state, "a stranger has written"
    return Outcome(replies, session.client.closing, state, not called & _VARYING)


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
