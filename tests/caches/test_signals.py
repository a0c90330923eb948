"""Exceptions from signal handlers, such as Ctrl-C or an alarm, wherever they land."""

import json
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import redis

from hotset import Cache, RemoteCache
from tests.caches.scripts import python
from tests.support.servers import eventually, running_valkey

# TimeoutError is an OSError, which much code catches.
BASES = ["Exception", "KeyboardInterrupt", "TimeoutError"]


def bombard(scenario, cache, base, signals):
    """Run a scenario of `bombarding.py` in a new interpreter, and return what it counted."""
    script = f"""
from hotset import *
from tests.caches import bombarding
bombarding.main({scenario!r}, {cache}, {base}, {signals})
"""
    return json.loads(python(script))


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("scenario", ["calls", "shielded", "unshielded"])
@pytest.mark.parametrize("made", ["Cache(1000)", "SharedCache('signals')"])
def test_interrupted_misses_leave_no_flight_and_no_claim(made, scenario, base):
    assert bombard(scenario, made, base, 1000) == {"caught": 1000, "lost": 0}


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("base", BASES)
def test_interrupted_misses_leave_no_overflow_claim_on_a_SharedCache(base):
    counts = bombard("overflowing", "SharedCache('signals')", base, 1000)
    assert counts == {"caught": 1000, "lost": 0}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("scenario", ["calls", "commands", "shielded"])
@pytest.mark.parametrize("server", ["valkey_url", "valkey_cluster_url"])
def test_interrupted_remote_calls_leave_no_claim_lock_or_reply(request, server, scenario, base):
    """redis-py itself drops some that are Exceptions, in clauses that catch widely."""
    made = f"RemoteCache({request.getfixturevalue(server)!r}, prefix='signals', timeout=20)"
    counts = bombard(scenario, made, base, 200)
    assert counts["caught"] == 200
    assert counts["lost"] <= (0 if base == "KeyboardInterrupt" else 200)


@pytest.fixture
def interrupt():
    """Raises a TimeoutError from a real handler."""

    def handler(*_):
        raise TimeoutError("from the handler")

    before = signal.signal(signal.SIGUSR1, handler)
    yield lambda *_, **__: signal.raise_signal(signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, before)


def test_remote_reply_that_was_left_unread_answers_no_other_command(valkey_binary, monkeypatch):
    def press_ctrl_c(*_, **__):
        raise KeyboardInterrupt

    with (
        running_valkey(valkey_binary) as server,
        RemoteCache(f"redis://{server.address}", timeout=20) as cache,
    ):
        cache.incr("a", 100)
        cache._servers.run("CLIENT", "PAUSE", 300, "WRITE")  # so the reply is still on its way
        with monkeypatch.context() as patches:
            patches.setattr(redis.Redis, "parse_response", press_ctrl_c)
            with pytest.raises(KeyboardInterrupt):
                cache.incr("a")
        assert cache.incr("b") == 1


@pytest.mark.skipif(redis.VERSION < (6,), reason="it has no handler for pushes")
@pytest.mark.parametrize("key_is_near", [True, False])
def test_remote_invalidation_that_was_interrupted_leaves_no_wrong_value(
    valkey_url, plain_client, interrupt, key_is_near
):
    with RemoteCache(valkey_url, prefix=uuid.uuid4().hex) as cache:
        cache.set_many({"changed": "old", "other": "other's"})
        assert cache["changed"] == "old"
        (link,) = cache._near._links.values()
        link._connection._parser.set_invalidation_push_handler(interrupt)
        plain_client(valkey_url, False).delete(f"{cache.prefix}changed")
        eventually(lambda: link._connection.can_read(0))
        with suppress(TimeoutError):  # which some versions of redis-py drop
            cache.get("changed" if key_is_near else "other")
        assert cache.get_many(["changed", "other"]) == {"other": "other's"}
        cache.clear()


def test_waiter_takes_over_and_does_not_get_the_leaders_alarm(interrupt):
    cache, waiters = Cache(), []

    def load():
        waiters.append(pool.submit(cache.get_or_load, "k", lambda: "the waiter's"))
        eventually(lambda: cache._flights["k"]._wakers)
        interrupt()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # without the GIL, a thread that a load starts is a part of it
        with pytest.raises(TimeoutError, match="from the handler"):
            cache.get_or_load("k", load)
    assert waiters[0].result() == "the waiter's"


def test_interruption_leaves_no_lock_locked():
    script = """
import random, signal, threading
from hotset.caches.loading.interruptions import signal_safe

def interrupt(*_):
    raise TimeoutError

def use(guarded):
    with guarded:
        return 1

signal.signal(signal.SIGALRM, interrupt)
random.seed(1)
guarded = signal_safe(lock := threading.Lock())
for _ in range(3000):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-4))
        while True:
            use(guarded)
    except TimeoutError:
        assert not lock.locked()
"""
    assert python(script) == ""


def test_stale_if_error_does_not_hide_a_signal_handlers_exception():
    script = """
import signal
from hotset import Cache, cached

def interrupt(*_):
    raise TimeoutError

now = 0
signal.signal(signal.SIGALRM, interrupt)
memoize = cached(Cache(clock=lambda: now), ttl=1, stale_if_error=100)
function = memoize(lambda: now and signal.raise_signal(signal.SIGALRM))
function()
now = 5
try:
    function()
except TimeoutError:
    print("raised")
"""
    assert python(script) == "raised"
