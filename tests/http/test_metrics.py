import json
import subprocess
from contextlib import closing, suppress
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hotset import SharedCache
from tests.support.clients import Http
from tests.support.servers import eventually, free_port
from tests.support.traffic import replay


def samples(server):
    text = server.http()("GET", "/metrics").body.decode()
    return {
        (sample.name.removeprefix("hotset_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_promtool_finds_no_fault(server, redis, program):
    redis.pipeline([("GET", 'a "key"\n')] * 1500 + [("CLIENT", "ID"), ('no"such\n',)])
    server.http()("GET", "/v1/cache/key")
    body = server.http()("GET", "/metrics").body
    assert (b"hotset_estimated_hit_ratio{" in body, b"key" in body) == (True, False)
    promtool = [program("promtool", "prometheus"), "check", "metrics"]
    result = subprocess.run(promtool, input=body, capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


@pytest.mark.usefixtures("store_dir")
def test_the_figures_cover_every_door(serve):
    server = serve("--name", "app", "--max-entries", 3)
    redis = server.redis()
    redis("SET", "brief", "v", "PX", 1)
    eventually(lambda: not redis("EXISTS", "brief"))
    with SharedCache("app") as cache:
        replay(cache, list("abcdd"))
    assert (redis("GET", "d"), server.line()("GET x")) == (b"1", "NIL")
    assert server.http()("GET", "/v1/cache/d").status == 200
    figures = samples(server)
    expected = {
        ("hits_total",): 3,
        ("misses_total",): 5,
        ("evictions_total",): 1,
        ("expirations_total",): 1,
        ("entries",): 3,
        ("size_bytes",): 60,
        ("connections",): 4,
        ("shard_recoveries_total",): 0,
        ("command_duration_seconds_count", "get"): 2,
        ("command_duration_seconds_bucket", "get", "+Inf"): 2,
        ("http_request_duration_seconds_count", "GET", "/v1/cache/"): 1,
    }
    assert {name: figures[name] for name in expected} == expected
    assert figures["command_duration_seconds_sum", "get"] > 0


def test_prometheus_scrapes_it(serve, program, tmp_path):
    server, port = serve("--password", "secret"), free_port()
    server.redis().pipeline([("AUTH", "secret"), ("SET", "k", "v"), *[("GET", "k")] * 7])
    job = {
        "job_name": "hotset",
        "scrape_interval": "200ms",
        "authorization": {"credentials": "secret"},
        "static_configs": [{"targets": [f"127.0.0.1:{server.ports['http']}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    command = [
        program("prometheus", "prometheus"),
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def query(expression):
        client = Http(("127.0.0.1", port))
        with suppress(ConnectionError), closing(client):
            response = client("GET", f"/api/v1/query?query={quote(expression)}")
            results = response.json["data"]["result"] if response.status == 200 else []
            return [float(result["value"][1]) for result in results]
        return []

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as prometheus:
        try:
            assert eventually(lambda: query("hotset_hits_total"), seconds=90) == [7]
            buckets = 'hotset_command_duration_seconds_bucket{command="get"}'
            assert 0 < query(f"histogram_quantile(0.5, {buckets})")[0] < 1
        finally:
            prometheus.kill()
