"""The routes that report on the cache, for the dashboard and for operators."""

from collections.abc import Callable

from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.globs import matcher
from hotset.http.calls import Call
from hotset.http.key_routes import render_deletion
from hotset.http.request import HttpError, Request
from hotset.http.responses import error_response, json_response
from hotset.insight.hot_keys import MOST_REPORTED

LAST_DATABASE = 15
LAST_CURSOR = 2**53  # which JavaScript can still hold exactly
MOST_KEYS = 1000


class InspectionRoutes:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    def stats(self, request: Request) -> Call:
        return Call([b"STATS"], json_response)

    def curve(self, request: Request) -> Call:
        return Call([b"CURVE"], _json_or_404("the curve is off, because the server has --no-curve"))

    def cluster(self, request: Request) -> Call:
        return Call([b"TOPOLOGY"], _json_or_404("this server is in no cluster"))

    def hot_keys(self, request: Request) -> Call:
        return Call([b"HOTKEYS", _number(request, b"count", 10, 1, MOST_REPORTED)], json_response)

    def keys(self, request: Request) -> Call:
        database, count = self._database(request), _number(request, b"count", 100, 1, MOST_KEYS)
        cursor = _number(request, b"cursor", 0, 0, LAST_CURSOR)
        try:
            matches = matcher(request.parameter(b"match") or b"*")
        except CommandError as error:
            raise HttpError(400, str(error).removeprefix("ERR ")) from None
        return Call([b"SCAN", cursor, count, matches], json_response, database)

    def entry(self, request: Request) -> Call:
        database = self._database(request)
        return Call([b"DESCRIBE", _key(request)], _json_or_404("key not found"), database)

    def delete_entry(self, request: Request) -> Call:
        database = self._database(request)
        return Call([b"DELENTRY", _key(request)], render_deletion, database)

    def _database(self, request: Request) -> int:
        return _number(request, b"db", 0, 0, 0 if self._limits.is_in_cluster else LAST_DATABASE)


def _json_or_404(cause: str) -> Callable[[object], bytes]:
    return lambda found: error_response(404, cause) if found is None else json_response(found)


def _key(request: Request) -> bytes:
    if (key := request.parameter(b"key")) is None:
        raise HttpError(400, "give the key as ?key=")
    return key


def _number(request: Request, name: bytes, default: int, least: int, most: int) -> int:
    text = request.parameter(name)
    if text is None:
        return default
    if not (text.isdigit() and len(text) < 20 and least <= int(text) <= most):
        raise HttpError(400, f"{name.decode()} must be a whole number from {least} to {most}")
    return int(text)
