"""The checks that every request passes, whichever command, subcommand or protocol it is."""

from types import SimpleNamespace

import pytest

from hotset.commands.dispatch.table import COMMANDS, LOADING, READ, WRITE, every_command
from hotset.protocols.resp import RespSession
from hotset.server.settings.options import Settings
from tests.support.clients import encode
from tests.support.sessions import Parts, converse, new_session

IS_LOADING = "LOADING the data is on its way"


def begin_loading(parts):
    parts.availability.add(SimpleNamespace(obstacle=lambda writes: IS_LOADING))


@pytest.fixture
def parts():
    return Parts(Settings())


def ask(session, *words):
    return converse(session, [encode(*words)]).decode().removesuffix("\r\n")


def test_no_command_that_uses_the_data_may_run_while_it_loads():
    flags = {command.name: command.flags for command in every_command()}
    assert [name for name, each in flags.items() if LOADING in each and each & (READ | WRITE)] == []


def test_each_command_and_subcommand_is_refused_while_loading_unless_it_opts_in(parts):
    begin_loading(parts)
    commands = [each for top in COMMANDS.values() for each in (top, *top.subcommands.values())]
    refused = set()
    for command in filter(lambda each: each.handler, commands):
        session, words = parts.session(RespSession), command.name.split()
        words += ["0"] * (abs(command.arity) - len(words))
        if ask(session, *words) == f"-{IS_LOADING}":
            refused.add(command.name)
    assert refused == {each.name for each in commands if LOADING not in each.flags}
    assert refused >= {"GET", "PING", "FOLLOW START", "MEMORY USAGE", "CLUSTER FETCH", "SAVE"}
    assert not refused & {"INFO", "AUTH", "CONFIG GET", "CLIENT LIST", "SHUTDOWN", "REPLICAOF"}


def test_transaction_is_discarded_if_loading_begins_before_exec(parts):
    session = parts.session(RespSession)
    assert [ask(session, "MULTI"), ask(session, "GET", "k")] == ["+OK", "+QUEUED"]
    begin_loading(parts)
    assert ask(session, "EXEC").startswith("-EXECABORT")


@pytest.mark.parametrize(
    "target", ["GET /v1/cache/k", "DELETE /v1/cache/k", "GET /v1/keys", "GET /v1/stats"]
)
def test_http_is_refused_by_the_same_check(parts, target):
    session = parts.http_session()
    begin_loading(parts)
    session.receive(f"{target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    response = session.respond()
    assert response.startswith(b"HTTP/1.1 503 ")
    assert b"Retry-After: 1" in response
    assert response.endswith(b'"the data is on its way"}')


def test_subcommand_has_its_own_arity_and_keys():
    session = new_session(RespSession, max_key_size=8)
    assert ask(session, "MEMORY", "USAGE", "k" * 8) == "$-1"
    assert "longer than max-key-size" in ask(session, "MEMORY", "USAGE", "k" * 9)
    assert "wrong number of arguments for 'memory|usage'" in ask(session, "MEMORY", "USAGE")
    assert "unknown subcommand 'USAGES'" in ask(session, "MEMORY", "USAGES", "k")


def test_http_value_limit_does_not_apply_to_a_ttl(serve):
    http = serve("--max-value-size", 1).http()
    assert http("PUT", "/v1/cache/k?ttl=60000", b"v").status == 204
    assert http("PUT", "/v1/cache/k", b"vv").status == 413


def test_slow_log_shows_an_http_request_by_its_method_and_path(serve):
    server = serve("--slowlog-log-slower-than", 0)
    http = server.http()
    http("PUT", "/v1/cache/k?ttl=5000", b"v")
    for path in "/v1/cache/k", "/v1/cache/other", "/v1/stats":
        http("GET", path)
    assert [entry[3:5] for entry in reversed(server.redis()("SLOWLOG", "GET"))] == [
        [[b"PUT", b"/v1/cache/k"], b"http"],
        [[b"GET", b"/v1/cache/k"], b"http"],
        [[b"GET", b"/v1/cache/other"], b"http"],
    ]


def test_http_goes_back_to_database_0_after_a_look_into_another(server, redis):
    redis.pipeline([("SET", "k", "zero"), ("SELECT", 1), ("SET", "k", "one")])
    http = server.http()
    assert http("GET", "/v1/entry?key=k&db=1").json["preview"] == "one"
    assert [http("GET", "/v1/cache/k").body for _ in range(2)] == [b"zero", b"zero"]


def test_key_browser_deletes_a_key_that_is_over_the_limit(serve):
    server = serve()
    server.redis().pipeline([("SET", "long", 1), ("CONFIG", "SET", "max-key-size", 3)])
    http = server.http()
    assert http("DELETE", "/v1/cache/long").status == 400
    assert [http("DELETE", "/v1/entry?key=long").status for _ in range(2)] == [204, 404]
