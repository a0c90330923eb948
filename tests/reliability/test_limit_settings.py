"""Each setting in the documentation's table of limits, set low and at its default."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from hotset.server.settings.options import OPTIONS
from tests.reliability import attempts
from tests.reliability.caps import GIB, KIB, MIB, Refused, cap
from tests.support.servers import eventually, running_hotset


class Case(NamedTuple):
    setting: str
    attempt: Callable
    cause: str = ""  # in the error, if that is not the setting's name
    far: int = 10**6  # times the limit; less if it is sent whole, or another limit would come first
    slack: int = 0  # for what counts besides the attempt's own size
    is_sharp: bool = True  # one more than the limit is refused
    reaches_default: bool = True  # with the other limits at theirs
    memory: int = 512 * MIB  # that the server may take, besides a few copies of the default size


LOW = {
    "max-key-size": KIB,
    "max-value-size": 20 * KIB,
    "max-arguments": 1000,
    "max-request-size": 64 * KIB,
    "max-line-size": 4 * KIB,
    "max-header-size": 4 * KIB,
    "max-body-size": 4 * KIB,
    "max-json-depth": 8,
    "max-connections": 20,
    "max-unread": MIB,
    "max-unread-pushes": MIB,
    "max-tracked": MIB,
    "request-timeout": 2000,
    "idle-timeout": 2000,
}
CASES = [
    Case("max-key-size", attempts.redis_key, far=1000),
    Case("max-key-size", attempts.script_key, far=100),
    Case("max-key-size", attempts.line_key, far=10),
    Case("max-key-size", attempts.http_key, "400 .*max-key-size", far=1000),
    Case("max-value-size", attempts.redis_value),
    Case("max-value-size", attempts.appended_value, "max-value-size|maximum allowed size"),
    Case("max-value-size", attempts.padded_value, "maximum allowed size"),
    Case("max-value-size", attempts.memcached_value, "object too large", far=3),
    Case("max-value-size", attempts.line_value, far=50, reaches_default=False),
    Case("max-value-size", attempts.http_value, far=1000, reaches_default=False),
    Case("max-arguments", attempts.redis_arguments),
    Case("max-arguments", attempts.line_arguments, far=500, reaches_default=False),
    Case("max-arguments", attempts.http_batch, "413 .*max-arguments", far=10),
    Case("max-arguments", attempts.http_items, "413 .*max-arguments", far=5, memory=GIB),
    Case("max-request-size", attempts.redis_request, slack=200),
    Case("max-request-size", attempts.transaction, far=4, slack=4 * KIB),
    Case("max-line-size", attempts.line),
    Case("max-line-size", attempts.inline_command),
    Case("max-line-size", attempts.memcached_line),
    Case("max-header-size", attempts.http_header, "431 .*max-header-size", slack=40),
    Case("max-header-size", attempts.http_url, "414 .*max-header-size", slack=40),
    Case("max-body-size", attempts.http_value, "413 .*max-body-size"),
    Case("max-body-size", attempts.chunked_body, "413 .*max-body-size"),
    Case("max-json-depth", attempts.nested_json, "400 .*max-json-depth", far=100_000),
    # test_connections.py holds the default number.
    Case("max-connections", attempts.connections, "max number of clients", reaches_default=False),
    # A reply may pass the limit by its last value.
    Case("max-unread", attempts.redis_reply, far=50, slack=MIB // 2, is_sharp=False),
    Case("max-unread", attempts.memcached_reply, far=10, slack=MIB // 2, is_sharp=False),
    Case("max-unread", attempts.keys_reply, far=3, slack=MIB // 2, is_sharp=False),
    Case("max-unread", attempts.http_reply, "413 .*max-unread", far=3, is_sharp=False),
    # The sockets' own buffers take some megabytes more.
    Case("max-unread-pushes", attempts.unread_messages, far=40, slack=MIB // 8, is_sharp=False),
    Case("max-tracked", attempts.tracked_keys, "invalidate the oldest", far=4, is_sharp=False),
    Case("request-timeout", attempts.slow_request, "not finished", slack=1900, is_sharp=False),
    Case(
        "idle-timeout",
        attempts.silence,
        "closed with b''",
        slack=1900,
        is_sharp=False,
        reaches_default=False,
    ),
]


def name_of(case):
    return f"{case.setting}-{case.attempt.__name__}"


def documented_defaults():
    page = (Path(__file__).parents[2] / "docs/reference/settings.md").read_text()
    section = page.partition("\n## Limits\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `--([\w-]+)` \| `?([^`|]*?)`? ?\|", section, re.MULTILINE)
    return {name: OPTIONS[name].format.parse(text) if text else None for name, text in rows}


def try_around(server, case, limit):
    bystander = server.redis()
    # A subscriber is never idle, and in RESP3 it may still send commands.
    bystander.pipeline([("HELLO", 3), ("SUBSCRIBE", "nothing"), ("FLUSHALL",), ("SET", "k", "old")])
    for size in [limit * case.far, *[limit + 1] * case.is_sharp]:
        with pytest.raises(Refused, match=case.cause or case.setting):
            case.attempt(server, size)
        assert bystander("GET", "k") == b"old"
        server.close_clients(but=bystander)
        eventually(lambda: bystander.info()["connected_clients"] == "1")
        bystander.pipeline([("FLUSHALL",), ("SET", "k", "old")])
    case.attempt(server, limit - case.slack)


@pytest.fixture(scope="module")
def capped_server():
    with running_hotset("--memcached-port", 0) as server:
        cap(server.process.pid, 512 * MIB)
        yield server


def test_every_documented_limit_has_a_case():
    defaults = documented_defaults()
    assert {case.setting for case in CASES} == defaults.keys()
    assert defaults == {name: OPTIONS[name].default for name in defaults}
    assert {name for name in OPTIONS if name.startswith("max-")} - defaults.keys() == {
        "max-buffers",  # nothing is refused at it; see tests/server/test_buffers.py
        "max-bytes",
        "max-entries",
    }


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_a_lowered_limit_admits_what_is_under_it_and_nothing_else(capped_server, case):
    limit, show = LOW[case.setting], OPTIONS[case.setting].format.show
    usual = configure(capped_server, case.setting, show(limit))
    try:
        try_around(capped_server, case, limit)
    finally:
        configure(capped_server, case.setting, usual)


def configure(server, setting, value):
    """Return what the setting was."""

    def attempt():
        server.close_clients()
        with suppress(ConnectionError):
            redis = server.redis()
            if redis("PING") == "PONG":  # or the last case's connections still fill the server
                return redis("CONFIG", "GET", setting)[1], redis("CONFIG", "SET", setting, value)
        return None

    usual, reply = eventually(attempt)
    server.close_clients()
    assert reply == "OK"
    return usual


@pytest.mark.soak
@pytest.mark.timeout(300)
@pytest.mark.parametrize("case", [case for case in CASES if case.reaches_default], ids=name_of)
def test_a_default_limit_admits_what_is_under_it_and_nothing_else(serve, case):
    server, limit = (
        serve("--memcached-port", 0, "--max-bytes", "2GiB"),
        OPTIONS[case.setting].default,
    )
    cap(server.process.pid, min(case.memory + 6 * limit, 4 * GIB))
    try_around(server, case, limit)
