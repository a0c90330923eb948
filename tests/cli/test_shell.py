import os
import subprocess
import sys
from contextlib import contextmanager

import pexpect
import pytest

from tests.support.servers import HOTSET, eventually, free_port, open_descriptors, run_hotset


@pytest.fixture
def cli(server):
    def run(*words, protocol="redis", **options):
        result = run_hotset(
            "cli", "--protocol", protocol, "-p", server.ports[protocol], *words, **options
        )
        return result.stdout, result.returncode

    return run


@contextmanager
def piped_shell(server, protocol="redis"):
    """Gives a function that sends one line, and returns the next line of output."""
    command = [*HOTSET, "cli", "--protocol", protocol, "-p", str(server.ports[protocol])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as shell:

        def say(line):
            print(line, file=shell.stdin, flush=True)
            return shell.stdout.readline().strip()

        yield say


def kill_other_clients(server, redis):
    """The server stops counting a connection a moment before it closes the socket."""
    before = open_descriptors(server.process.pid)
    assert redis("CLIENT", "KILL", "SKIPME", "yes") == 1
    eventually(lambda: open_descriptors(server.process.pid) < before)


def test_one_command_prints_its_raw_reply(cli, redis):
    assert cli("SET", "a key", "-1 é") == (b"OK\n", 0)
    assert cli("MGET", "a key", "absent") == ("-1 é\n\n".encode(), 0)
    assert cli("INCR", "a key") == (b"ERR value is not an integer or out of range\n", 1)
    assert (cli("-n", 2, "INCR", "n"), redis("EXISTS", "n")) == ((b"1\n", 0), 0)


def test_replies_for_people_are_typed_and_escaped(cli, redis):
    redis("SET", "k", b'\x1b[2J"\xff\xc2\x9b\n' + "é".encode())
    output, _ = cli("--no-raw", input=b"MGET k x\nDEL k\nKEYS *\nSCAN 0\nNO\n")
    assert output.decode().splitlines() == [
        r'1) "\x1b[2J\"\xff\xc2\x9b\né"',
        "2) (nil)",
        "(integer) 1",
        "(empty array)",
        '1) "0"',
        "2) (empty array)",
        "(error) ERR unknown command 'NO', with args beginning with: ",
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_piped_commands_read_the_same_however_they_were_saved(cli, encoding):
    script = 'set k "é \\x41"\r\n\r\nGET k'
    assert cli(input=script.encode(encoding)) == ("OK\né A\n".encode(), 0)


def test_a_bad_line_fails_the_run_but_not_the_other_lines(cli):
    assert cli(input=b'SET k "v\nINCR n\n') == (b"ERR a quote is not closed\n1\n", 1)


def test_the_line_protocol(cli):
    assert cli("SET", "k", "two\nwords", 60_000, protocol="line") == (b"OK\n", 0)
    assert cli(input=b"GET k\nGET x\n", protocol="line") == (b'VALUE "two\\nwords"\nNIL\n', 0)
    assert cli("GET", protocol="line") == (b"ERR usage: GET key\n", 1)


def test_each_way_to_give_the_password(serve, tmp_path):
    server = serve("--password", "p w", "--unix", tmp_path / "s")
    (tmp_path / "pw").write_text("p w\r\n", encoding="utf-16")
    port = server.ports["redis"]
    for flags in [
        ["-p", port, "-a", "p w"],
        ["-s", tmp_path / "s", "--password-file", tmp_path / "pw"],
        ["-u", f"redis://default:p%20w@127.0.0.1:{port}/3"],
        ["-p", server.ports["line"], "--protocol", "line", "-a", "p w"],
    ]:
        assert run_hotset("cli", *flags, "PING").stdout == b"PONG\n"
    assert b"WRONGPASS" in run_hotset("cli", "-p", port, "-a", "no", "PING").stderr


def test_a_missing_or_wrong_server_is_explained(server):
    assert b"Is the server running?" in run_hotset("cli", "-p", free_port(), "PING").stderr
    assert (
        b"does not speak the Redis protocol"
        in run_hotset("cli", "-p", server.ports["http"], "PING").stderr
    )


def test_a_killed_connection_is_made_again_as_it_was(serve):
    server = serve("--password", "pw")
    (redis := server.redis())("AUTH", "pw")
    with piped_shell(server) as say:
        assert [say("AUTH pw"), say("SELECT 3"), say("INCR n")] == ["OK", "OK", "1"]
        assert [say("WATCH n"), say("MULTI"), say("INCR n"), say("EXEC")][-1] == "2"
        kill_other_clients(server, redis)
        assert say("INCR n") == "3"
    eventually(lambda: redis.info()["connected_clients"] == "1")
    with piped_shell(server, "line") as say:
        assert say('auth "pw"') == "OK"
        kill_other_clients(server, redis)
        assert say("INCR n") == "VALUE 1"


@pytest.mark.parametrize("opening", ["MULTI", "WATCH n"])
def test_a_transaction_does_not_go_on_over_a_new_connection(server, redis, opening):
    with piped_shell(server) as say:
        assert say(opening) == "OK"
        kill_other_clients(server, redis)
        assert "the transaction has ended" in say("INCR n")
    assert redis("EXISTS", "n") == 0


def test_it_follows_a_clusters_redirections(cluster):
    first, second, third = keys = [cluster.key_of(node) for node in cluster.nodes]
    with piped_shell(cluster.nodes[0]) as say:
        assert [say(f"INCR {key}") for key in keys * 2] == ["1"] * 3 + ["2"] * 3
        assert [say(f"WATCH {second}"), say("MULTI")] == ["OK", "OK"]
        assert [say(f"INCR {second}"), say("EXEC")] == ["QUEUED", "3"]
        assert (say("MULTI"), say(f"INCR {third}").split()[0]) == ("OK", "MOVED")
        assert (say("DISCARD"), say(f"GET {first}")) == ("OK", "2")
    assert cluster.client().mget_nonatomic(keys) == [b"2", b"3", b"2"]


def test_redirections_in_a_circle_end(cli, server, redis):
    error = f"ASK 1 {server.address}"
    script = f"redis.call('INCR', 'tries') return redis.error_reply('{error}')"
    assert (cli("EVAL", script, 0), redis("GET", "tries")) == ((f"{error}\n".encode(), 1), b"6")


def test_the_prompt_completes_and_remembers_but_keeps_no_password(server, tmp_path):
    def session(*exchanges):
        environment = os.environ | {"XDG_STATE_HOME": str(tmp_path), "PROMPT_TOOLKIT_NO_CPR": "1"}
        arguments = ["-m", "hotset", "cli", "-p", str(server.ports["redis"])]
        with pexpect.spawn(sys.executable, arguments, env=environment | {"TERM": "xterm"}) as shell:
            shell.expect_exact(">")
            for keys, expected in exchanges:
                shell.send(keys)
                shell.expect_exact(expected)
                if keys.endswith("\r"):
                    shell.expect_exact(">")
            shell.sendeof()
            shell.expect(pexpect.EOF)
        assert shell.exitstatus == 0

    session(
        ("incrbyf\t", "FLOAT"),
        (" n 1.25\r", '"1.25"'),
        ("help setex\r", "SETEX key seconds value"),
        ("incrbyfloat n 1.25\r", '"2.5"'),
        ("auth default secret\r", "OK"),
    )
    assert "secret" not in (tmp_path / "hotset/history").read_text()
    session(("\x1b[A", "incrbyfloat"), ("\r", '"3.75"'))


@pytest.mark.parametrize("command", ["MONITOR", "SUBSCRIBE news"])
def test_a_command_that_listens_prints_until_it_is_interrupted(server, redis, command):
    words = ["-m", "hotset", "cli", "-p", str(server.ports["redis"]), *command.split()]
    with pexpect.spawn(sys.executable, words) as terminal:
        terminal.expect("OK|subscribe")
        redis("PUBLISH", "news", "\x1b[2J")
        terminal.expect_exact(r'"\x1b[2J"')
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 130
