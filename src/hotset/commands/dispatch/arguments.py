"""Reading a Python command's arguments, with the errors that Valkey gives."""

from collections.abc import Iterator, Sequence

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import NOT_AN_INTEGER, SYNTAX_ERROR, CommandError
from hotset.engine.entries.kinds import is_integer

DATABASES = 16


def integer(word: bytes, error: str = NOT_AN_INTEGER) -> int:
    if not is_integer(word):
        raise CommandError(error)
    return int(word)


def database_number(word: bytes, client: Client) -> int:
    number = integer(word)
    if number and client.limits.is_in_cluster:
        raise CommandError("ERR a cluster has only database 0")
    if not 0 <= number < DATABASES:
        raise CommandError("ERR DB index is out of range")
    return number


class Options:
    """Iterates over option names in lower case. `value` takes the word after one."""

    def __init__(self, words: Sequence[bytes]) -> None:
        self._words = iter(words)

    def __iter__(self) -> Iterator[bytes]:
        return (word.lower() for word in self._words)

    def value(self, error: str = SYNTAX_ERROR) -> bytes:
        word = next(self._words, None)
        if word is None:
            raise CommandError(error)
        return word
