"""Stock programs, and Node's clients, unchanged."""

import subprocess
from contextlib import closing

import pexpect
import pytest

from tests.support.clients import Http
from tests.support.servers import accepts, eventually, free_port


def output(*command, stdin=""):
    result = subprocess.run(
        list(map(str, command)), input=stdin, capture_output=True, text=True, check=True
    )
    assert not result.stderr
    return result.stdout


def test_redis_cli(server, program):
    redis_cli = [program("redis-cli", "redis-tools"), "-p", server.ports["redis"]]
    commands = "".join(f"SET key{n} {'v' * n}\r\n" for n in range(1, 501))
    assert "errors: 0, replies: 500" in output(*redis_cli, "--pipe", stdin=commands)
    assert len(set(output(*redis_cli, "--scan").split())) == 500
    assert "has 500 bytes" in output(*redis_cli, "--bigkeys")
    assert "key [key ...]" in output(*redis_cli, stdin="help mget\n")


def test_redis_benchmark(server, redis, program):
    flags = ["-t", "set,get,incr,ping,mset", "-n", "2000", "-P", "4", "-r", "50", "-q"]
    report = output(program("redis-benchmark", "redis-tools"), "-p", server.ports["redis"], *flags)
    assert report.count("requests per second") == 6
    assert (redis("DBSIZE"), redis.info()["total_error_replies"]) == (100, "0")


def test_redis_cli_stat(server, redis, program):
    redis("MSET", "a", 1, "b", 2)
    flags = ["-p", str(server.ports["redis"]), "--stat", "-i", "0.05"]
    with pexpect.spawn(program("redis-cli", "redis-tools"), flags) as terminal:
        assert terminal.expect(r"\n2 +[\d.]+[KM] +\d+ +0 +\d+ \(\+\d+\)") == 0


def test_redis_exporter(server, redis, program):
    redis.pipeline([("SET", "k", "value", "EX", 100), ("GET", "k")])
    port = free_port()
    command = [
        program("prometheus-redis-exporter", "prometheus-redis-exporter"),
        f"-redis.addr=127.0.0.1:{server.ports['redis']}",
        f"-web.listen-address=127.0.0.1:{port}",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as exporter:
        try:
            eventually(lambda: accepts(port))
            with closing(Http(("127.0.0.1", port))) as http:
                lines = http("GET", "/metrics").body.decode().splitlines()
        finally:
            exporter.kill()
        assert "level=error" not in exporter.stderr.read()
    assert {
        "redis_up 1",
        'redis_db_keys_expiring{db="db0"} 1',
        "redis_keyspace_hits_total 1",
        'redis_commands_total{cmd="get"} 1',
        "redis_memory_max_bytes 1.34217728e+08",
    } <= set(lines)


@pytest.mark.parametrize("package", ["ioredis", "redis"])
def test_node_client(server, node_script, package):
    command, environment = node_script(f"with_{package}.cjs", server.ports["redis"])
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "done\n", "")
