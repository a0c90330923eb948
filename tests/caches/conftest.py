import functools
import itertools
import sys
import uuid
from contextlib import ExitStack

import pytest
import redis

import hotset
from hotset.engine.policies import POLICIES
from hotset.testing import isolated
from tests.caches.clock import Clock
from tests.caches.minimal_cache import MinimalCache
from tests.support.clusters import running_valkey_cluster
from tests.support.servers import running_hotset, running_valkey

collect_ignore = [] if sys.platform == "linux" else ["shared"]

LOCAL_KINDS = ["Cache", "SharedCache"]
REMOTE_KINDS = {  # and the fixtures that give their URLs
    "RemoteCache-hotset": "hotset_url",
    "RemoteCache-Valkey": "valkey_url",
    "RemoteCache-Redis": "redis_url",
    "RemoteCache-Valkey-cluster": "valkey_cluster_url",
    "RemoteCache-hotset-cluster": "hotset_cluster_url",
}
CROSS_PROCESS_KINDS = ["SharedCache", *REMOTE_KINDS, "Minimal", "RemoteCache-isolated"]
SIGNED = hotset.SignedPickle("a secret")


@pytest.fixture
def clock():
    return Clock()


def pytest_generate_tests(metafunc):
    """Tests run on Cache and SharedCache.

    The contract suite, and a module with ALSO_REMOTE, also run on each sort of server, on the
    stand-in for one and on MinimalCache. A test that needs a cache with limits of its own is
    marked `local`.
    """
    own = [
        name for mark in metafunc.definition.iter_markers("parametrize") for name in mark.args[:1]
    ]
    if "kind" not in metafunc.fixturenames or "kind" in own:
        return
    is_remote_too = getattr(metafunc.module, "ALSO_REMOTE", False)
    others = [] if metafunc.definition.get_closest_marker("local") else CROSS_PROCESS_KINDS[1:]
    if "any_policy" in metafunc.fixturenames:  # a server's policy is not its client's business
        pairs = [*itertools.product(LOCAL_KINDS, POLICIES), *((kind, None) for kind in others)]
        metafunc.parametrize(("kind", "any_policy"), pairs)
    else:
        metafunc.parametrize("kind", LOCAL_KINDS + others * is_remote_too)


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


@pytest.fixture(scope="session")
def hotset_url():
    with running_hotset() as server:
        yield f"redis://{server.address}"


@pytest.fixture(scope="session")
def valkey_url(valkey):
    return f"redis://{valkey.address}/1"


@pytest.fixture(scope="session")
def redis_url(program):
    with running_valkey(program("redis-server", "redis-server"), "--requirepass", "p@ss") as server:
        yield f"redis://:p%40ss@{server.address}"


@pytest.fixture(scope="session")
def valkey_cluster_url(valkey_binary):
    with running_valkey_cluster(valkey_binary) as nodes:
        yield f"redis://{nodes[0].address}"


@pytest.fixture(scope="session")
def hotset_cluster_url(shared_cluster):
    return f"redis://{shared_cluster.nodes[0].address}"


@pytest.fixture(params=REMOTE_KINDS)
def url(request):
    """Of each sort of server."""
    return request.getfixturevalue(REMOTE_KINDS[request.param])


@pytest.fixture
def new_cache(kind, clock, request):
    """Makes caches of each class, all on the test's clock."""
    if kind == "Cache":
        return functools.partial(hotset.Cache, clock=clock)
    if kind == "Minimal":
        return functools.partial(MinimalCache, clock=clock)
    if kind == "SharedCache":
        return request.getfixturevalue("new_shared_cache")
    if kind == "RemoteCache-isolated":
        return request.getfixturevalue("new_isolated_cache")
    return request.getfixturevalue("new_remote_cache")


@pytest.fixture
def new_isolated_cache(clock):
    def new(**options):
        options = {"prefix": uuid.uuid4().hex, "serializer": SIGNED, **options}
        return hotset.RemoteCache("redis://127.0.0.1:1", **options)

    clock.add_isolated()
    with isolated():
        yield new


@pytest.fixture
def new_shared_cache(clock, store_dir):
    """Each store is audited after the test."""
    from hotset.engine.store.audit import audit

    names = itertools.count()
    with ExitStack() as cleanup:

        def new(**options):
            cache = hotset.SharedCache(f"test{next(names)}", **{"max_bytes": "4MiB"} | options)
            clock.stores.append(cache._db.store)
            clock.stores[-1].advance_clock(0)
            return cleanup.enter_context(cache)

        yield new
    for store in clock.stores:
        audit(store)


@pytest.fixture(scope="session")
def plain_client():
    """Gives redis-py's own client of a URL."""
    with ExitStack() as cleanup:

        @functools.cache
        def connect(url, is_cluster):
            client_class = redis.RedisCluster if is_cluster else redis.Redis
            return cleanup.enter_context(client_class.from_url(url))

        yield connect


@pytest.fixture
def new_remote_cache(kind, clock, plain_client, request):
    url = request.getfixturevalue(REMOTE_KINDS[kind])
    with ExitStack() as cleanup:

        def new(**options):
            options = {"prefix": uuid.uuid4().hex, "serializer": SIGNED, **options}
            cache = cleanup.enter_context(hotset.RemoteCache(url, **options))
            cleanup.callback(cache.clear)
            clock.add_remote(plain_client(url, kind.endswith("cluster")), cache)
            return cache

        yield new


@pytest.fixture
def cache(new_cache):
    return new_cache()
