from statistics import mean

import pytest
from redis import Redis

from hotset import Cache
from hotset.engine.policies import POLICIES
from tests.support.traffic import replay, zipf


def test_the_curve_agrees_with_exact_replays_and_with_info(serve):
    server, keys = serve("--max-entries", 500), zipf(40_000, 10_000)
    redis, http, twin = server.redis(), server.http(), Cache(500)
    assert http("GET", "/v1/curve").json["summary"].startswith("Too little data")
    with Redis("127.0.0.1", server.ports["redis"]) as client:
        assert client.info("curve")["curve_summary"].startswith("Too little data")
    commands = []
    for key in keys:
        commands += [("GET", key)] if replay(twin, [key]) else [("GET", key), ("SET", key, "v")]
    for start in range(0, len(commands), 5000):
        redis.pipeline(commands[start : start + 5000])
        curve = http("GET", "/v1/curve").json
    estimates = [(point["entries"], "lru", point["hit_rate"]) for point in curve["points"]]
    estimates += [(500, name, rate) for name, rate in curve["policies"].items()]
    errors = [abs(rate - replay(Cache(n, policy=name), keys)) for n, name, rate in estimates]
    assert (len(errors), mean(errors) < 0.02) == (7 + len(POLICIES), True)
    info = redis.info()
    assert info["curve_summary"] == curve["summary"]
    assert info["curve_point_4"].endswith(f"entries=1000,hit_rate={estimates[4][2]:.4f}")
    assert float(info["curve_policy_lru"]) == pytest.approx(twin.stats().hit_rate, abs=1e-4)


def test_the_curve_can_be_off(serve):
    server = serve("--no-curve")
    response = server.http()("GET", "/v1/curve")
    assert (response.status, "--no-curve" in response.json["error"]) == (404, True)
    assert server.redis().info()["curve_enabled"] == "0"


def test_browsing_reaches_any_key_and_is_not_a_use(server, redis):
    http = server.http()
    redis.pipeline(
        [("SELECT", 5), ("SET", b"a+&\xff\n", b"\x1b\n" + "é".encode() * 9000, "EX", 99)]
    )
    (found,) = http("GET", "/v1/keys?db=5&match=a*").json["keys"]
    assert (found["key"], found["length"]) == (r"a+&\xff\n", 18_002)
    path = f"/v1/entry?db=5&key={found['id']}"
    entry = http("GET", path).json
    assert (entry["preview"], entry["cut"]) == ("\\x1b\n" + "é" * 8191, True)
    assert (entry["kind"], 0 < entry["ttl"] <= 99_000) == ("bytes", True)
    assert [http(method, path).status for method in ("DELETE", "DELETE", "GET")] == [204, 404, 404]
    stats = http("GET", "/v1/stats").json
    assert (stats["hits"], stats["misses"], stats["items"]) == (0, 0, 0)


def test_keys_come_in_pages(server, redis):
    redis.pipeline(("SET", f"k{n}", "v") for n in range(1000))
    http, cursor, pages = server.http(), 0, []
    while cursor or not pages:
        page = http("GET", f"/v1/keys?count=100&cursor={cursor}").json
        cursor = page["cursor"]
        pages.append([found["key"] for found in page["keys"]])
    assert sorted(key for page in pages for key in page) == sorted(f"k{n}" for n in range(1000))
    assert len(pages) > 4


@pytest.mark.parametrize(
    "path",
    [
        "keys?db=16",
        "keys?count=0",
        "keys?cursor=-1",
        "hotkeys?count=101",
        "entry",
        "entry?key=k&db=x",
    ],
)
def test_a_bad_parameter_is_refused(server, path):
    assert server.http()("GET", f"/v1/{path}").status == 400


def test_only_the_page_itself_needs_no_password(serve):
    http = serve("--password", "secret").http
    assert http()("GET", "/").status == http()("GET", "/static/main.js").status == 200
    for path in (
        "/metrics",
        "/v1/curve",
        "/v1/hotkeys",
        "/v1/keys",
        "/v1/entry?key=k",
        "/static/../x",
    ):
        assert http()("GET", path).status == 401
