"""What a route makes of a request: a command to run, and how to word its reply."""

from collections.abc import Callable
from typing import Any

from hotset.commands.dispatch.results import CommandError
from hotset.http.request import HttpError, Request
from hotset.http.responses import RETRY_SOON


class Call:
    """`render` turns the command's reply into the response."""

    __slots__ = ("database", "render", "words")

    def __init__(self, words: list[Any], render: Callable[[Any], bytes], database: int = 0) -> None:
        self.words, self.render, self.database = words, render, database


# A route that needs none of the data gives its response at once.
Route = Callable[[Request], Call | bytes]

# By how an error begins. Any other, such as LOADING, BUSY or CLUSTERDOWN, may soon pass.
_STATUSES = {
    "ERR the key is longer": 400,
    "ERR the value is longer": 413,
    "ERR the reply would pass": 413,
    "ERR": 500,
    "OOM the value is too large": 413,
    "READONLY": 403,
}


def as_http_error(error: CommandError) -> HttpError:
    text = str(error)
    cause = text.partition(" ")[2]
    for start, status in _STATUSES.items():
        if text.startswith(start):
            return HttpError(status, cause)
    return HttpError(503, cause, RETRY_SOON)
