"""Single flight between the handles of a server, which are as separate as machines."""

import asyncio
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import CacheUnavailable, RemoteCache, cached
from hotset.caches.remote import claims
from tests.caches.test_loading import Gate
from tests.support.servers import eventually


@pytest.fixture
def handles(url, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.05)
    prefix = uuid.uuid4().hex
    with RemoteCache(url, prefix=prefix) as one, RemoteCache(url, prefix=prefix) as other:
        yield one, other
        one.clear()


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.mark.parametrize(
    ("holders_timeout", "own_timeout"), [(None, 0.01), (0.01, None)], ids=["waiter's", "holder's"]
)
def test_load_that_replaces_a_hung_one_is_stored(handles, pool, holders_timeout, own_timeout):
    (holder, other), hung = handles, Gate("late")
    call = pool.submit(holder.get_or_load, "k", hung, load_timeout=holders_timeout)
    assert hung.entered.wait(20)
    assert other.get_or_load("k", lambda: "mine", load_timeout=own_timeout) == other["k"] == "mine"
    hung.open.set()
    assert (call.result(), other["k"]) == ("late", "mine")


@pytest.mark.parametrize("second_fails", [False, True])
def test_slow_load_is_kept_though_others_tire_of_waiting(handles, pool, second_fails):
    (holder, other), slow = handles, Gate("slow")
    second = Gate(ConnectionError() if second_fails else "second")
    call = pool.submit(holder.get_or_load, "k", slow)
    assert slow.entered.wait(20)
    impatient = pool.submit(other.get_or_load, "k", second, load_timeout=0.01)
    assert second.entered.wait(20)
    for gate, each in [(slow, call), (second, impatient)][:: -1 if second_fails else 1]:
        gate.open.set()
        each.exception(20)
    assert other["k"] == "slow"


@pytest.mark.parametrize("outcome", [ConnectionError(), object()], ids=["fails", "cannot store"])
@pytest.mark.parametrize(
    ("holders_timeout", "own_timeout"), [(None, 0.01), (0.01, None)], ids=["waiter's", "holder's"]
)
def test_sharers_result_is_kept_if_the_holder_has_none(
    handles, pool, holders_timeout, own_timeout, outcome
):
    (holder, other), hung, second = handles, Gate(outcome), Gate("second")
    first_call = pool.submit(holder.get_or_load, "k", hung, load_timeout=holders_timeout)
    assert hung.entered.wait(20)
    second_call = pool.submit(other.get_or_load, "k", second, load_timeout=own_timeout)
    assert second.entered.wait(20)
    hung.open.set()
    first_call.exception(20)
    second.open.set()
    assert second_call.result() == other.get("k") == "second"


@pytest.mark.parametrize("order", [1, -1], ids=["holder first", "sharer first"])
def test_a_shared_claim_ends_when_all_of_its_loads_have_failed(handles, pool, order):
    gates, calls = [Gate(ConnectionError()), Gate(ConnectionError())], []
    for cache, gate in zip(handles, gates, strict=True):
        calls.append(pool.submit(cache.get_or_load, "k", gate, load_timeout=0.01))
        assert gate.entered.wait(20)
    is_claimed = []
    for gate, call in list(zip(gates, calls, strict=True))[::order]:
        gate.open.set()
        call.exception(20)
        is_claimed.append(cache._servers.run("EXISTS", claims.claim_name(cache._name("k"))))
    assert is_claimed == [1, 0]


def test_a_set_that_expires_during_a_load_is_not_undone(handles):
    cache, other = handles

    def load():
        other.set("k", "brief", ttl=0.001)
        eventually(lambda: "k" not in other)
        return "outdated"

    assert (cache.get_or_load("k", load), "k" in cache) == ("outdated", False)


UNSTORED = {
    "unless": ({"unless": lambda _: True}, str),
    "no time": ({"ttl": lambda _: 0}, str),
    "no serializer": ({}, ValueError),
}


@pytest.mark.parametrize("is_async", [False, True], ids=["threads", "tasks"])
@pytest.mark.parametrize("is_invalidated", [False, True], ids=["current", "invalidated"])
@pytest.mark.parametrize(("options", "wrap"), UNSTORED.values(), ids=UNSTORED)
def test_a_result_that_is_not_stored_is_shared_only_while_it_is_current(
    handles, pool, options, wrap, is_invalidated, is_async
):
    (cache, other), gate = handles, Gate()

    def load():
        gate()
        return wrap(gate.calls)

    async def load_async():
        return load()

    function = cached(cache, version=1, **options)(load_async if is_async else load)
    call = (lambda: asyncio.run(function())) if is_async else function
    first = pool.submit(call)
    assert gate.entered.wait(20)
    ((key, flight),) = cache._flights.items()
    if is_invalidated:
        other.delete(key)
    waiters = len(flight._wakers or ())
    second = pool.submit(call)
    eventually(lambda: len(flight._wakers or ()) > waiters)
    gate.open.set()
    assert [str(first.result()), str(second.result())] == ["1", "2" if is_invalidated else "1"]


def test_whoever_asks_after_a_delete_gets_no_result_that_was_just_stored(handles, pool):
    """The leader is held up between the server's storing its result and its learning so."""
    (cache, other), held_up = handles, Gate()
    run_all = cache._turns.run_all

    def run_and_pause(commands):
        replies = run_all(commands)
        if not held_up.calls and commands[0][0] == "EVAL":
            held_up()
        return replies

    cache._turns.run_all = run_and_pause
    first = pool.submit(cache.get_or_load, "k", lambda: "outdated")
    assert held_up.entered.wait(20)
    assert other.delete("k")
    (flight,) = cache._flights.values()
    second = pool.submit(cache.get_or_load, "k", lambda: "fresh")
    eventually(lambda: second.done() or flight._wakers)
    held_up.open.set()
    assert (first.result(), second.result()) == ("outdated", "fresh")


@pytest.mark.parametrize("error", [CacheUnavailable(), TypeError()], ids=["timeout", "any other"])
def test_a_renewal_that_failed_is_soon_tried_again(handles, monkeypatch, error):
    cache, renewed = handles[0], threading.Event()
    run_on, errors = cache._servers.run_on, [error]

    def fail_once(*arguments):
        if errors:
            monkeypatch.setattr(claims, "_MS_PER_CLAIM_HELD", 1)
            raise errors.pop()
        renewed.set()
        return run_on(*arguments)

    def load():
        monkeypatch.setattr(claims, "_MS_PER_CLAIM_HELD", 10**6)  # as if it held very many
        cache._servers.run_on = fail_once
        return renewed.wait(10)

    assert cache.get_or_load("k", load)


def test_a_claim_that_arrives_after_its_first_renewal_is_renewed_in_time(handles, monkeypatch):
    """It was given the short life of a lone claim, and then a burst of loads began."""
    cache, renewed = handles[0], threading.Event()
    run_all, run_on = cache._turns.run_all, cache._servers.run_on

    def delay_the_claim(commands):
        if not renewed.is_set() and "NX" in commands[0]:
            monkeypatch.setattr(claims, "_MS_PER_CLAIM_HELD", 10**6)
            cache._servers.run_on = lambda *each: (run_on(*each), renewed.set())[0]
            assert renewed.wait(20)
        return run_all(commands)

    def load():
        name = claims.claim_name(cache._name("k"))
        return eventually(lambda: cache._servers.run("PTTL", name) > 10**5)

    cache._turns.run_all = delay_the_claim
    assert cache.get_or_load("k", load)


@pytest.mark.parametrize("is_deleted", [False, True], ids=["expired", "deleted"])
def test_a_result_that_is_dropped_is_reported_only_if_its_claim_expired(
    handles, monkeypatch, caplog, is_deleted
):
    cache, other = handles
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 5)
    monkeypatch.setattr(claims, "CLAIM_MS", 10**6 if is_deleted else 200)
    cache.get_or_load("k", lambda: other.delete("k") if is_deleted else time.sleep(0.3))
    assert ("k" in cache, "not renewed in time" in caplog.text) == (False, not is_deleted)


def test_delete_outdates_both_loads_that_share_a_claim(handles, pool):
    gates, calls = [Gate(), Gate()], []
    for cache, gate in zip(handles, gates, strict=True):
        calls.append(pool.submit(cache.get_or_load, "k", gate, load_timeout=0.01))
        assert gate.entered.wait(20)
    handles[0].delete("k")
    for gate in gates:
        gate.open.set()
    assert ([each.result() for each in calls], "k" in handles[0]) == (["loaded"] * 2, False)


def test_many_claims_are_renewed_and_then_released_together(handles):
    (cache, other), keys = handles, [f"k{number}" for number in range(40)]
    names = [claims.claim_name(cache._name(key)) for key in keys]

    def ask(verb):
        return other._servers.run_all([(verb, name) for name in names])

    async def main():
        for key in keys:
            load = cache.aget_or_load(key, asyncio.Event().wait, load_timeout=0.01)
            calls.append(asyncio.create_task(load))
        async with asyncio.timeout(20):  # only a renewal marks a claim
            while not all(each and each.endswith(b"overdue") for each in ask("GET")):
                await asyncio.sleep(0.01)

    calls = []
    asyncio.run(main())  # which cancels the loads
    eventually(lambda: not cache._claims._held)
    assert not any(ask("EXISTS"))
