"""slowapi and Flask-Limiter on `hotset://`, under real workers."""

import os
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.servers import eventually

pytestmark = pytest.mark.ordinary_build  # the free-threaded tests do not install these libraries


@pytest.fixture(params=["fixed-window", "moving-window", "sliding-window-counter"], autouse=True)
def strategy(request, monkeypatch):
    monkeypatch.setenv("STRATEGY", request.param)


def check_workers_share_the_limit(site):
    """One worker counts the first hit and is killed. So any more than 59 would be another's own."""
    first = site.get("/limited")
    os.kill(killed := int(first.headers["X-Worker"]), signal.SIGKILL)
    eventually(lambda: is_dead(killed))
    site.from_several_workers("/worker")
    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(site.request, ["/limited"] * 80))
    assert first.headers["X-RateLimit-Remaining"] == "59"
    assert Counter(response.status for response in responses) == {200: 59, 429: 21}


def is_dead(process_id):
    try:
        os.kill(process_id, 0)
    except ProcessLookupError:
        return True
    return False


def test_flask_limiter_under_gunicorn(gunicorn):
    with gunicorn("limited_flask_site:app", "--preload") as site:
        check_workers_share_the_limit(site)


def test_slowapi_under_uvicorn(uvicorn):
    with uvicorn("limited_starlette_site:app") as site:
        check_workers_share_the_limit(site)
