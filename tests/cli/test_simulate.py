import gzip
import subprocess
import sys

import pexpect
import pytest

from hotset.engine.policies import POLICIES
from tests.support.servers import eventually, run_hotset

LOOP = "".join(f"k{n}\n" for n in range(10)) * 10


@pytest.fixture
def trace(tmp_path):
    (path := tmp_path / "loop $x$.txt").write_text(LOOP)
    return path


def simulate(*words, **options):
    result = run_hotset("simulate", *words, **options)
    assert (result.returncode, result.stderr) == (0, b"")
    return result.stdout.decode()


def test_it_prints_a_table_and_writes_a_csv(trace, tmp_path):
    flags = ["--sizes", "100%,5", "--policies", "lru,fifo", "--csv", tmp_path / "out.csv"]
    assert [line.split() for line in simulate(trace, *flags).splitlines()][1:] == [
        ["size", "lru", "fifo", "optimal"],
        ["5", "0.00%", "0.00%", "45.00%"],
        ["10", "90.00%", "90.00%", "90.00%"],
    ]
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "size,unit,lru,fifo,optimal",
        "5,entries,0.000000,0.000000,0.450000",
        "10,entries,0.900000,0.900000,0.900000",
    ]


def test_a_pipe_reads_like_a_file(trace):
    assert simulate(input=gzip.compress(LOOP.encode("utf-16"))) == simulate(trace)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("1 a\n2 a\n", "no key comes twice"),
        ("key,size\na,9\nb,\na,9\n", "1 of the keys have no size"),
    ],
)
def test_a_doubtful_reading_gets_a_warning(text, doubt):
    assert doubt in run_hotset("simulate", input=text, text=True).stderr


def test_sizes_in_bytes():
    table = "key\tsize\n" + LOOP.replace("\n", "\t1024\n")
    flags = ["--sizes", "10KiB,90%", "--policies", "lru", "--csv", "-"]
    assert simulate(*flags, input=table.encode()).splitlines()[1:] == [
        "9216,bytes,0.000000,0.810000",
        "10240,bytes,0.900000,0.900000",
    ]


@pytest.mark.parametrize(("suffix", "mark"), [("PNG", b"\x89PNG"), ("svg", b"tinylfu")])
def test_it_draws_a_plot(trace, tmp_path, suffix, mark):
    assert run_hotset("simulate", trace, "--plot", tmp_path / f"plot.{suffix}").returncode == 0
    assert mark in (tmp_path / f"plot.{suffix}").read_bytes()


def test_it_shows_progress_on_a_terminal(trace, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    with pexpect.spawn(sys.executable, ["-m", "hotset", "simulate", str(trace)]) as terminal:
        for text in "Replaying", "100 reads of 10 keys", pexpect.EOF:
            terminal.expect(text)
    assert terminal.exitstatus == 0


def test_it_reads_what_monitor_prints(server, redis, program, tmp_path):
    command = [program("redis-cli", "redis-tools"), "-p", str(server.ports["redis"]), "MONITOR"]
    path = tmp_path / "monitor.txt"
    with path.open("wb") as file, subprocess.Popen(command, stdout=file) as monitor:
        try:
            eventually(path.read_bytes)
            redis.pipeline([("SET", b'\xff"\n', "v" * 100), ("MGET", b'\xff"\n', "b"), ("PING",)])
            eventually(lambda: b"PING" in path.read_bytes())
        finally:
            monitor.kill()
    output = simulate(path, "--sizes", "5")
    assert output.startswith("2 reads of 2 keys, from MONITOR output")
    assert output.count("50.00%") == len([*POLICIES, "optimal"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sizes", "10,000"], "'000' is not a number of entries"),
        (["--sizes", "nan%"], "is not a number of entries"),
        (["--sizes", "1MiB"], "the trace gives no sizes"),
        (["--policies", "arc"], "lru, fifo, lfu, tinylfu"),
        (["--plot", "out.gif"], "must end in one of .png"),
        (["--csv", "absent/out.csv"], "there is no folder absent"),
        (["--csv", "loop $x$.txt"], "it is the trace"),
        (["--key", "page"], 'cannot read loop $x$.txt: no column is named "page"'),
    ],
)
def test_a_mistake_is_named_and_harms_nothing(trace, flags, cause):
    result = run_hotset("simulate", trace.name, *flags, cwd=trace.parent, text=True)
    assert (result.returncode != 0, result.stdout, trace.read_text()) == (True, "", LOOP)
    assert cause in result.stderr
