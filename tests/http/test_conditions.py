"""ETags and conditional requests, on one server and through a cluster's nodes."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture(params=["alone", "cluster"])
def nodes(request):
    if request.param == "alone":
        return [request.getfixturevalue("server")] * 2
    return request.getfixturevalue("shared_cluster").nodes[:2]


@pytest.fixture
def path():
    return f"/v1/cache/{uuid.uuid4().hex}"


def test_tag_follows_the_value_and_its_kind_whoever_writes(server):
    http, redis = server.http(), server.redis()
    tags = []
    for body in {"value": 1}, {"value": "1"}, {"value": 2}, {"value": 1}:
        tags.append(
            http("PUT", "/v1/cache/k", body, Content_Type="application/json").headers["ETag"]
        )
        assert http("GET", "/v1/cache/k").headers["ETag"] == tags[-1]
    assert (len(set(tags)), tags[0]) == (3, tags[3])
    redis("INCR", "k")
    assert http("HEAD", "/v1/cache/k").headers["ETag"] == tags[2]


def test_get_of_an_unchanged_value_has_no_body(nodes, path):
    for http in (each.http() for each in nodes):
        tag = http("PUT", f"{path}?ttl=60000", b"old").headers["ETag"]
        for header in tag, tag, tag, f'"other", W/{tag}', "*":  # a repeated head has a shortcut
            response = http("GET", path, If_None_Match=header)
            assert (response.status, response.body, response.headers["ETag"]) == (304, b"", tag)
        assert response.headers["Cache-Control"] == "no-cache"
        assert int(response.headers["X-TTL-Remaining"]) <= 60000
        http("PUT", path, b"new")
        assert http("GET", path, If_None_Match=tag).status == 200
        assert http("GET", path, If_Match=tag).status == 412


@pytest.mark.parametrize(
    ("headers", "if_there", "if_absent"),
    [
        ({"If_Match": "TAG"}, 204, 412),
        ({"If_Match": '"a,b" , TAG'}, 204, 412),
        ({"If_Match": "W/TAG"}, 412, 412),
        ({"If_Match": '"other"'}, 412, 412),
        ({"If_Match": "*"}, 204, 412),
        ({"If_None_Match": "*"}, 412, 204),
        ({"If_None_Match": "W/TAG"}, 412, 204),
        ({"If_None_Match": '"other"'}, 204, 204),
        ({"If_Match": "*", "If_None_Match": "TAG"}, 412, 412),
        ({"If_Match": "unquoted"}, 400, 400),
        ({"If_None_Match": ""}, 400, 400),
        ({"Content_Range": "bytes 0-2/10"}, 400, 400),
    ],
)
def test_write_is_made_only_if_its_conditions_hold(nodes, path, headers, if_there, if_absent):
    for http in (each.http() for each in nodes):
        tag = http("PUT", path, b"old").headers["ETag"]
        given = {name: value.replace("TAG", tag) for name, value in headers.items()}
        assert http("PUT", f"{path}?ttl=9000", b"new", **given).status == if_there
        response = http("GET", path)
        assert (
            (b"new" in response.body)
            == ("X-TTL-Remaining" in response.headers)
            == (if_there == 204)
        )
        http("PUT", path, b"old")
        assert http("DELETE", path, **given).status == if_there
        assert http("DELETE", path).status == (404 if if_there == 204 else 204)
        assert http("DELETE", path, **given).status == (400 if if_absent == 400 else 404)
        assert http("PUT", path, b"new", **given).status == if_absent
        assert http("GET", path).status == (200 if if_absent == 204 else 404)


@pytest.mark.parametrize("route", ["/set", "/v1/batch/set"])
def test_route_that_cannot_honour_a_condition_refuses_it(server, route):
    body = {"key": "k", "value": 1} if route == "/set" else {"items": {"k": 1}}
    assert server.http()("POST", route, body, If_None_Match="*").status == 400
    assert server.redis()("EXISTS", "k") == 0


@pytest.mark.usefixtures("store_dir")
def test_servers_on_one_store_lose_no_conditional_update(serve):
    padding = b" " * 100_000  # so that the test of a condition takes a while
    servers = [serve("--name", "app", "--compress-over", size) for size in (1000, 10**6)]
    servers[0].http()("PUT", "/v1/cache/k", b"0" + padding)

    def add_fifty(server):
        http, added = server.http(), 0
        while added < 50:
            old = http("GET", "/v1/cache/k")
            new = b"%d" % (int(old.body) + 1) + padding
            added += http("PUT", "/v1/cache/k", new, If_Match=old.headers["ETag"]).status == 204

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_fifty, servers * 2))
    assert int(servers[0].redis()("GET", "k")) == 200
