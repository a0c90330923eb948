import base64

import pytest


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 204),
        ({"Host": "LOCALHOST."}, 204),
        ({"Host": "[::1]:8080"}, 204),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 204),
        ({"Sec_Fetch_Site": "none"}, 204),
        ({"Host": "site.example"}, 403),
        ({"Host": "localhost.site.example"}, 403),
        ({"Host": "127.0.0.1.site.example"}, 403),
        ({"Host": "site.example", "Origin": "http://site.example"}, 403),
        ({"Origin": "https://site.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "", "Origin": "null"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
    ],
)
def test_a_web_page_cannot_write(server, redis, headers, status):
    assert server.http()("PUT", "/v1/cache/k", b"v", **headers).status == status
    assert redis("EXISTS", "k") == (status == 204)


def test_a_host_can_be_allowed(serve):
    http = serve("--allow-host", "Cache,cache.example").http()
    hosts = ["cache:8080", "cache.example", "other"]
    assert [http("GET", "/health", Host=host).status for host in hosts] == [200, 200, 403]


def basic(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


def test_the_password_guards_every_route_but_health(serve):
    http = serve("--password", "a:é").http()
    assert http("GET", "/health").status == 200
    for path in "/v1/stats", "/v1/cache/k", "/openapi.json", "/nowhere", "/health/../get":
        response = http("GET", path)
        assert (response.status, response.headers["WWW-Authenticate"][:5]) == (401, "Basic")
    for wrong in "Bearer a", "Bearer", "Basic !!", basic("a:é"), "a:é".encode():
        assert http("GET", "/v1/stats", Authorization=wrong).status == 401
    for right in "Bearer a:é".encode(), "bearer a:é".encode(), basic("anyone:a:é"), basic(":a:é"):
        assert http("GET", "/v1/stats", Authorization=right, Host="any.example").status == 200
    foreign = http("GET", "/v1/stats", Authorization=right, Origin="https://site.example")
    assert foreign.status == 403


def test_a_new_password_applies_to_open_connections(serve):
    server = serve()
    http = server.http()
    assert [http("GET", "/v1/cache/k").status for _ in range(2)] == [404, 404]
    server.redis()("CONFIG", "SET", "requirepass", "new")
    assert http("GET", "/v1/cache/k").status == 401


@pytest.mark.parametrize("protocol", ["redis", "line"])
def test_a_form_posted_to_another_port_does_nothing(server, redis, protocol):
    connection = server.raw(protocol)
    connection.send(b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nSET k v\r\n")
    assert connection.rest() == b""
    assert redis("DBSIZE") == 0
