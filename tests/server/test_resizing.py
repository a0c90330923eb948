import pytest

from hotset import SharedCache
from tests.support.servers import eventually

MIB = 1024**2


def fill(redis, count, size=1000):
    for start in range(0, count, 1000):
        redis("MSET", *[word for n in range(start, start + 1000) for word in (n, b"v" * size)])


def memory(redis):
    lines = redis("INFO", "memory").decode().splitlines()
    return dict(line.split(":") for line in lines if ":" in line)


@pytest.mark.parametrize("name", ["maxmemory", "max-bytes"])
def test_config_set_grows_the_store_and_shrinks_it_and_gives_the_memory_back(serve, name):
    server = serve("--max-bytes", "8MiB")
    redis = server.redis()
    assert redis("CONFIG", "SET", name, "80mb") == "OK"
    fill(redis, 60_000)
    assert (redis("DBSIZE"), memory(redis)["maxmemory"]) == (60_000, str(80 * MIB))
    full = server.resident_bytes()
    assert redis("CONFIG", "SET", name, 8 * MIB) == "OK"
    assert int(memory(redis)["used_memory"]) <= 8 * MIB
    assert redis("EXISTS", *range(56_000, 60_000)) == 4000
    assert server.resident_bytes() < full - 45 * MIB


def test_config_set_changes_the_policy_and_the_limit_on_entries(serve):
    redis = serve().redis()
    fill(redis, 5000, 1)
    assert redis("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu", "max-entries", 100) == "OK"
    assert (redis("DBSIZE"), redis("CONFIG", "GET", "policy")) == (100, [b"policy", b"lfu"])
    assert redis("CONFIG", "SET", "policy", "tinylfu", "max-entries", "off") == "OK"
    fill(redis, 5000, 1)
    assert (redis("DBSIZE"), memory(redis)["maxmemory_policy"]) == (5000, "allkeys-tinylfu")


def test_a_size_that_is_refused_changes_no_other_setting(serve):
    redis = serve().redis()
    assert "leave no room" in redis("CONFIG", "SET", "ttl", "5s", "maxmemory", "64kb")
    assert redis("CONFIG", "GET", "ttl") == [b"ttl", b""]


def test_a_resize_in_a_transaction_is_finished_after_it(serve):
    redis = serve().redis()
    fill(redis, 5000, 1)
    assert redis.pipeline([["MULTI"], ["CONFIG", "SET", "max-entries", 10], ["EXEC"]])[-1] == ["OK"]
    eventually(lambda: redis("DBSIZE") == 10)


def test_a_replica_and_the_log_follow_the_evictions_of_a_resize(serve, tmp_path):
    primary = serve("--data-dir", tmp_path, "--fsync", "always")
    redis, replica = primary.redis(), serve("--replica-of", primary.address).redis()
    fill(redis, 20_000)
    redis("CONFIG", "SET", "maxmemory", "4mb")
    redis("SET", "last", "v")  # whose reply waits for the log
    kept = sorted(redis("KEYS", "*"))
    eventually(lambda: replica("DBSIZE") == len(kept))
    primary.kill()
    assert sorted(serve("--data-dir", tmp_path).redis()("KEYS", "*")) == kept


@pytest.mark.usefixtures("store_dir")
def test_a_server_and_the_other_users_of_its_store_see_each_others_changes(serve):
    cache = SharedCache("app", max_bytes="4MiB")
    server = serve("--name", "app", "--max-bytes", "8MiB", "--policy", "lfu")
    assert (cache.max_bytes, "policy=lru, not lfu" in server.log) == (8 * MIB, True)
    cache.resize("6MiB")
    redis = server.redis()
    assert redis("CONFIG", "GET", "maxmemory") == [b"maxmemory", b"%d" % (6 * MIB)]
    assert memory(redis)["maxmemory"] == str(6 * MIB)
    assert redis("CONFIG", "SET", "maxmemory", "8mb") == "OK"
    assert cache.max_bytes == 8 * MIB
