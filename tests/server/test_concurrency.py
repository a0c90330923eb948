"""Many clients, on several reactor threads and all protocols, against one range of keys."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset.engine.named.opening import open_store
from hotset.engine.policies import POLICIES
from hotset.engine.store.audit import audit
from tests.support.stores import is_sealed, sealed


def in_threads(work, clients):
    with ThreadPoolExecutor(len(clients)) as pool:
        return list(pool.map(work, clients, range(len(clients))))


def test_each_increment_gets_its_own_number(serve):
    server = serve("--threads", "4")
    replies = in_threads(
        lambda redis, _: redis.pipeline([("INCR", "n")] * 20_000),
        [server.redis() for _ in range(8)],
    )
    assert sorted(number for numbers in replies for number in numbers) == list(range(1, 160_001))


def test_nobody_sees_half_of_a_command_on_several_keys(serve):
    server, keys = serve("--threads", "4"), [f"key{n}" for n in range(12)]
    server.redis()("SET", "here", "token")

    def work(redis, number):
        for round_ in range(30):
            commands = [
                (
                    "MSET",
                    *(word for key in keys[:: number % 2 or -1] for word in (key, round_ + number)),
                ),
                ("MGET", *keys),
                ("RENAME", *["here", "there"][:: number % 2 or -1]),
                ("EXISTS", "here", "there"),
            ]
            replies = redis.pipeline(commands * 100)
            assert {len(set(values)) for values in replies[1::4]} == set(replies[3::4]) == {1}

    in_threads(work, [server.redis() for _ in range(8)])


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("policy", POLICIES)
def test_values_stay_whole_under_eviction_expiry_and_flushes(serve, policy):
    flags = "--name app --max-bytes 1MiB --shards 4 --threads 4 --compress-over 1KiB --policy"
    server = serve(*flags.split(), policy)

    def work(clients, seed):
        (redis, http), chance = clients, random.Random(seed)
        for _ in range(40):
            keys = [b"%d" % chance.randrange(400) for _ in range(50)]
            commands = []
            for key in keys:
                filler = chance.randbytes(chance.choice([5, 100, 2000, 20_000]))
                value = sealed(key, filler * chance.choice([1, 2]))
                commands += [("GET", key), ("SET", key, value, "PX", chance.choice([1, 10**6]))]
            replies = redis.pipeline([*commands, ("DEL", *keys[:5])])
            assert set(replies[1::2]) == {"OK"}
            assert all(is_sealed(k, v) for k, v in zip(keys, replies[:-1:2], strict=True) if v)
            response = http("GET", f"/v1/cache/{keys[-1].decode()}")
            assert response.status == 404 or is_sealed(keys[-1], response.body)
            if chance.random() < 0.02:
                redis("FLUSHALL")

    in_threads(work, [(server.redis(), server.http()) for _ in range(8)])
    server.process.terminate()
    assert server.process.wait(20) == 0
    audit(open_store("app"))
    assert open_store("app").statistics().evictions > 0
