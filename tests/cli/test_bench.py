import json
import os
import sys

import pexpect
import pytest

from tests.support.servers import run_hotset


def bench(port, *flags):
    result = run_hotset("bench", "-p", port, "--json", *flags, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


@pytest.mark.parametrize("protocol", ["redis", "line", "http", "memcached"])
def test_the_server_saw_what_the_bench_reports(server, redis, protocol):
    flags = (
        "--clients 3 --requests 5000 --keyspace 200 --pipeline 7 --value-size 1k --read-ratio 0.75"
    )
    results = bench(server.ports[protocol], "--protocol", protocol, *flags.split())
    info = redis.info()
    assert (results["reads"], results["misses"]) == (int(info["keyspace_hits"]), 0)
    assert results["reads"] == pytest.approx(3750, rel=0.05)
    assert int(info["total_commands_processed"]) == 200 + 5000 + 1
    assert (redis("DBSIZE"), redis("STRLEN", "bench:000000000199")) == (200, 1024)
    assert (
        0 < results["p50_ms"] <= results["p95_ms"] <= results["p99_ms"] <= results["seconds"] * 1010
    )
    assert results["ops_per_second"] == pytest.approx(5000 / results["seconds"], rel=0.01)


@pytest.mark.parametrize("protocol", ["redis", "line", "http", "memcached"])
def test_misses_are_counted(server, protocol):
    flags = "--requests 100 --read-ratio 1 --no-fill"
    assert bench(server.ports[protocol], "--protocol", protocol, *flags.split())["misses"] == 100


def test_values_larger_than_a_sockets_buffers(server):
    flags = "--clients 2 --requests 20 --keyspace 2 --pipeline 3 --value-size 8MiB --read-ratio 0.5"
    assert bench(server.ports["redis"], *flags.split())["misses"] == 0


def test_it_works_against_valkey(valkey):
    valkey.redis()("CONFIG", "RESETSTAT")
    results = bench(valkey.ports["redis"], "--requests", 2000, "--keyspace", 100)
    assert results["reads"] == int(valkey.redis().info()["keyspace_hits"])


def test_errors_are_never_counted_as_speed(serve):
    server = serve("--password", "pw")
    for protocol, port in server.ports.items():
        flags = ["--protocol", protocol, "--requests", 10, "--keyspace", 10]
        result = run_hotset("bench", "-p", port, *flags, text=True)
        assert (result.returncode, result.stdout) == (1, "")
        assert "a request failed" in result.stderr
        assert bench(port, *flags, "-a", "pw")["misses"] == 0


def test_a_clusters_node_is_named_as_such_with_a_way_that_works(cluster):
    ports, flags = cluster.nodes[0].ports, ["--requests", 100, "--keyspace", 100]
    result = run_hotset("bench", "-p", ports["redis"], *flags, text=True)
    assert (result.returncode, result.stdout) == (1, "")
    assert "is a cluster's node" in result.stderr
    assert "--protocol line" in result.stderr
    assert bench(ports["line"], "--protocol", "line", *flags)["misses"] == 0


@pytest.mark.parametrize(
    "flags", ["--clients 0", "--read-ratio 2", "--read-ratio nan", "--value-size big"]
)
def test_bad_flags_are_named(flags):
    result = run_hotset("bench", *flags.split(), text=True)
    assert (result.returncode, f"argument {flags.split()[0]}" in result.stderr) == (2, True)


def test_a_terminal_gets_a_progress_bar_and_a_report(server):
    arguments = ["-m", "hotset", "bench", "-p", str(server.ports["redis"]), "--requests", "5000"]
    with pexpect.spawn(sys.executable, arguments, env=os.environ | {"TERM": "xterm"}) as terminal:
        for expected in "Measuring", "operations a second", "p99", pexpect.EOF:
            terminal.expect_exact(expected)
    assert terminal.exitstatus == 0
