"""Single flight between the handles of a server, which are as separate as machines."""

import asyncio
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import RemoteCache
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
