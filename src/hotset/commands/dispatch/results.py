"""What a Python command may return or raise, besides plain values and collections."""

from collections.abc import Coroutine
from typing import NamedTuple

from hotset.errors import HotsetError

SYNTAX_ERROR = "ERR syntax error"
NOT_AN_INTEGER = "ERR value is not an integer or out of range"
TOO_MUCH = "ERR the reply would pass max-unread; ask for fewer keys"

_LONGEST_QUOTE = 128


class CommandError(HotsetError):
    """An error reply. Its first word is the prefix that clients tell errors apart by."""


class Status(str):
    """A short word of acknowledgement, as opposed to data."""


class Verbatim(str):
    """Text for people, to be shown as it is."""


class Unordered(list[object]):
    """A set, whose members need not be hashable."""


class Pairs(list[object]):
    """A map's keys and values in turn, which need not be hashable."""


class Push(tuple[object, ...]):
    """News for a subscriber, as opposed to a reply."""


class Several(list[object]):
    """More than one reply to one request."""


class Boolean(int):
    """Where a plain bool would be an integer in every protocol."""


class Encoded(NamedTuple):
    """A reply that another node has already put in the client's protocol."""

    text: bytes
    is_error: bool


class Retry(NamedTuple):
    """The request is not answered yet. It is run again once this coroutine has ended."""

    wait: Coroutine[object, object, None]


class NoReply:
    """The client gets nothing back."""


OK = Status("OK")


def printable(word: bytes) -> str:
    """A client's word, shortened and made safe to put in an error or a log."""
    return one_line(word[:_LONGEST_QUOTE].decode(errors="backslashreplace"))


def one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
