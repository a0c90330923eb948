"""Keyspace notifications: each change is published under its key, its event, or both."""

from collections.abc import Iterable, Iterator

from hotset.commands.services.channels import Channels
from hotset.engine.journal.changes import Cause, Change

_ALL = "g$lshzxetd"  # of which only g, $, x and e can happen to strings
_LETTERS = _ALL + "nKE"
_EVENTS = {  # each one's class, and its name
    Cause.SET: ("$", b"set"),
    Cause.SET_KEEPING_TTL: ("$", b"set"),
    Cause.APPEND: ("$", b"append"),
    Cause.SETRANGE: ("$", b"setrange"),
    Cause.INCRBY: ("$", b"incrby"),
    Cause.INCRBYFLOAT: ("$", b"incrbyfloat"),
    Cause.COPY_TO: ("g", b"copy_to"),
    Cause.RENAME_TO: ("g", b"rename_to"),
    Cause.EXPIRE: ("g", b"expire"),
    Cause.PERSIST: ("g", b"persist"),
    Cause.DEL: ("g", b"del"),
    Cause.RENAME_FROM: ("g", b"rename_from"),
    Cause.EXPIRED: ("x", b"expired"),
    Cause.EVICTED: ("e", b"evicted"),
}


def parse_classes(text: str) -> str:
    """In Redis's order."""
    letters = set(text.replace("A", _ALL))
    if unknown := letters - set(_LETTERS):
        raise ValueError(f"there is no class of events {unknown.pop()!r}; use A{_LETTERS}")
    return "".join(letter for letter in _LETTERS if letter in letters)


def show_classes(classes: str) -> str:
    return classes.replace(_ALL, "A")


def notify(channels: Channels, classes: str, changes: Iterable[Change]) -> None:
    for change in changes:
        for class_, event in _events(change):
            if class_ in classes and "K" in classes:
                channels.publish(b"__keyspace@%d__:%b" % (change.database, change.key), event)
            if class_ in classes and "E" in classes:
                channels.publish(b"__keyevent@%d__:%b" % (change.database, event), change.key)


def _events(change: Change) -> Iterator[tuple[str, bytes]]:
    if change.is_new:
        yield "n", b"new"
    if change.cause in _EVENTS:
        yield _EVENTS[change.cause]
    if change.cause is Cause.SET and change.deadline is not None:
        yield _EVENTS[Cause.EXPIRE]
