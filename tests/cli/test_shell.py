import os
import sys

import pexpect
import pytest

from tests.support.servers import free_port, run_hotset


@pytest.fixture
def cli(server):
    def run(*words, protocol="redis", **options):
        result = run_hotset(
            "cli", "--protocol", protocol, "-p", server.ports[protocol], *words, **options
        )
        return result.stdout, result.returncode

    return run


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
