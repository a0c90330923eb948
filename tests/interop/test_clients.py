"""Stock clients, unchanged."""

import subprocess

import pytest
import redis as redis_py


@pytest.mark.parametrize(
    "options", [{}, {"protocol": 2}, {"protocol": 3, "db": 4, "client_name": "me"}]
)
def test_redis_py(server, options):
    with redis_py.Redis("127.0.0.1", server.ports["redis"], **options) as client:
        assert client.set("k", "v", ex=100, nx=True)
        assert client.pipeline(transaction=False).get("k").incr("n").execute() == [b"v", 1]
        assert sorted(client.scan_iter()) == [b"k", b"n"]
        assert client.info()[f"db{options.get('db', 0)}"]["expires"] == 1
        assert client.config_get("maxmemory") == {"maxmemory": "134217728"}
        assert client.client_info()["id"] in [int(each["id"]) for each in client.client_list()]
        assert client.command()["mset"]["step_count"] == 2
        with pytest.raises(redis_py.ResponseError, match="does not have the hash type"):
            client.hset("h", "a", "b")


def test_redis_py_with_a_password(serve):
    port = serve("--password", "pw").ports["redis"]
    with redis_py.Redis("127.0.0.1", port, password="pw") as client:
        assert client.ping()
    with (
        redis_py.Redis("127.0.0.1", port, retry=None) as client,
        pytest.raises(redis_py.AuthenticationError),
    ):
        client.ping()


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
