import subprocess
import sys

import pexpect
import pytest

from hotset import SharedCache
from tests.support.servers import HOTSET, eventually, run_hotset
from tests.support.traffic import replay

NASTY = b"[red]\x1b[2J\r\n\xff\xc2\x9b"
SHOWN = r"[red]\x1b[2J\r\n\xff\xc2\x9b"


def test_one_screen_of_a_server(serve):
    server = serve("--max-entries", 100, "--password", "secret")
    redis = server.redis()
    redis("AUTH", "secret")
    for _ in range(10):
        loop = [words for n in range(150) for words in [("GET", n), ("SET", n, "v")]]
        redis.pipeline([("GET", NASTY)] * 50 + loop)
        redis("HOTKEYS")
    result = run_hotset("top", "-p", server.ports["redis"], "-a", "secret", "-i", "10ms", text=True)
    assert (result.returncode, result.stderr) == (0, "")
    for text in "lru · 100 keys", "0.0% overall", "Latency p99", "of 128 MiB", "tinylfu", SHOWN:
        assert text in result.stdout
    assert "Twice the memory would raise hits from 0% to" in result.stdout
    assert all(line.isprintable() for line in result.stdout.split("\n"))


@pytest.mark.usefixtures("store_dir")
def test_one_screen_of_a_named_store():
    command = [*HOTSET, "top", "--name", "app", "--once", "-i", "500ms"]
    with (
        SharedCache("app", policy="fifo") as cache,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as top,
    ):
        eventually(lambda: replay(cache, [NASTY] * 100) and top.poll() is not None)
        output = top.stdout.read()
    for text in 'store "app" · fifo · 1 key\n', "100.0%", "would not help", SHOWN:
        assert text in output


@pytest.mark.usefixtures("store_dir")
def test_one_screen_of_a_store_waits_for_the_curve_while_reads_come():
    command = [*HOTSET, "top", "--name", "app", "--once"]
    with SharedCache("app") as cache:
        assert "Too little data" in run_hotset("top", "--name", "app", text=True, timeout=20).stdout
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as top:
            # At most 500 reads a second, of which the curve needs 1000.
            eventually(lambda: replay(cache, "aabbc") and top.poll() is not None, seconds=60)
            assert "would not help" in top.stdout.read()


def test_on_a_terminal_it_outlasts_the_server_and_q_quits(serve, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    server = serve()
    words = ["-m", "hotset", "top", "-p", str(server.ports["redis"]), "-i", "50ms"]
    with pexpect.spawn(sys.executable, words, encoding="utf-8") as terminal:
        terminal.expect("Too little data")
        server.redis()("MSET", "a", 1, "b", 2)
        terminal.expect("2 keys")
        server.kill()
        terminal.expect("cannot connect")
        terminal.send("q")
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 0


def test_what_cannot_be_watched_is_named(serve, valkey, store_dir):
    for flags, cause in [
        (["--name", "absent"], 'there is no store "absent"'),
        (["-p", serve("--password", "secret").ports["redis"]], "Give --password"),
        (["-p", valkey.ports["redis"]], "is not a hotset server"),
    ]:
        result = run_hotset("top", *flags, text=True)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr
    assert not list(store_dir.iterdir())
