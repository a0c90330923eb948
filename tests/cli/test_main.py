"""What holds for all the subcommands."""

import pkgutil
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import cli
from hotset.cli.common.client import Client
from hotset.cli.common.target import Target
from hotset.errors import HotsetError
from tests.support.relay import relaying
from tests.support.servers import eventually, free_port, run_hotset

ENTRY = '{"key": "k", "value": "v"}'
TOOLS = ["cli PING", "dump", "load", "top -i 1ms", "cluster status"]


def run_tool(words, *flags):
    name, *rest = words.split()
    return run_hotset(name, *flags, *rest, input=ENTRY, text=True)


def test_each_subcommand_is_the_module_of_its_name():
    listed = re.findall(r"^    (\w+) ", run_hotset("--help", text=True).stdout, re.MULTILINE)
    modules = {module.name for module in pkgutil.iter_modules(cli.__path__)}
    assert modules == {*listed, "common"}


@pytest.mark.parametrize(
    ("name", "needed", "unneeded"),
    [
        ("serve", "uvloop", {"redis", "rich", "prompt_toolkit"}),
        ("cli", "ssl", {"redis", "rich", "prompt_toolkit"}),
        ("simulate", "rich", {"redis", "matplotlib"}),
    ],
)
def test_a_subcommand_does_not_import_the_others_libraries(name, needed, unneeded):
    script = f"import sys, hotset.cli.{name}; print(*sys.modules)"
    imported = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert imported & {needed, *unneeded} == {needed}


@pytest.mark.parametrize("words", TOOLS)
def test_a_missing_server_or_another_protocols_port_is_explained(server, words):
    assert "Connection refused. Is the server running?" in run_tool(words, "-p", free_port()).stderr
    wrong = run_tool(words, "-p", server.ports["http"])
    assert "does not speak the Redis protocol on this port" in wrong.stderr


def test_a_tool_logs_in_over_a_unix_socket_and_names_a_bad_password(serve, tmp_path):
    serve("--password", "p w", "--unix", path := tmp_path / "socket")
    assert run_tool("load", "-s", path, "-a", "p w", "-n", 3).stdout == "Loaded 1 key.\n"
    assert '"db":3' in run_tool("dump", "-s", path, "-a", "p w").stdout.replace(" ", "")
    assert f"cannot connect to {path}: WRONGPASS" in run_tool("dump", "-s", path, "-a", "no").stderr
    assert re.search("says: NOAUTH .* Give --password", run_tool("dump", "-s", path).stderr)


def test_a_command_whose_reply_is_lost_is_not_sent_again(server, redis):
    with (
        relaying(server.ports["redis"]) as relay,
        Client(Target("redis", "127.0.0.1", relay.port)) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        # With no replica, WAIT holds the replies back until the connection is cut.
        sent = pool.submit(client.pipeline, [[b"INCR", b"n"], [b"WAIT", b"1", b"0"]])
        eventually(lambda: redis("GET", "n"))
        relay.cut()
        relay.mend()
        with pytest.raises(HotsetError, match=r"lost .*: the server closed the connection"):
            sent.result()
        with pytest.raises(HotsetError, match="lost"):
            client.call(b"INCR", b"n")
    assert redis("GET", "n") == b"1"


def test_a_server_that_never_replies_is_given_up():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        Client(Target("redis", *listener.getsockname()), timeout=0.05) as client,
        pytest.raises(HotsetError, match=r"lost .*: timed out"),
    ):
        client.call(b"PING")
