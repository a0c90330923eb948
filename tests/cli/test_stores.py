import os
import time

import pytest

from hotset import CacheClosed, SharedCache
from hotset.engine.named.files import store_path
from tests.support.servers import run_hotset
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")


def rows():
    result = run_hotset("stores", text=True, check=True)
    return [line.split() for line in result.stdout.splitlines()]


def test_it_lists_each_store_with_its_size_entries_and_users():
    assert "no stores" in " ".join(rows()[0])
    SharedCache("idle", max_bytes="1MiB", policy="lfu").close()
    cache, _second_handle = SharedCache("app.v2", max_bytes="4MiB"), SharedCache("app.v2")
    cache.set_many({str(n): n for n in range(1200)})
    with workers(time.sleep, [60], [60]):
        heading, app, idle = rows()
    assert heading == ["NAME", "SIZE", "USED", "ENTRIES", "POLICY", "USERS"]
    assert app[:3] + app[5:] == ["app.v2", "4", "MiB", "1,200", "lru", "3"]
    assert idle[:3] + idle[5:] == ["idle", "1", "MiB", "0", "lfu", "0"]


def test_destroy_closes_the_handles_and_leaves_no_file(store_dir):
    cache, other = SharedCache("app"), SharedCache("other", max_bytes="1MiB")
    assert run_hotset("stores", "destroy", "app").returncode == 0
    with pytest.raises(CacheClosed, match="was destroyed"):
        cache.get("k")
    assert other.add("k", 1)
    assert list(store_dir.iterdir()) == [store_path("other")]


def test_a_damaged_store_is_listed_with_its_fault_and_can_be_destroyed(store_dir):
    SharedCache("app").close()
    os.truncate(store_path("app"), 4096)
    assert "truncated" in rows()[1]
    assert run_hotset("stores", "destroy", "app").returncode == 0
    assert not list(store_dir.iterdir())


def test_destroying_a_link_spares_what_it_points_to(store_dir):
    cache = SharedCache("app")
    store_path("link").symlink_to(store_path("app"))
    assert run_hotset("stores", "destroy", "link").returncode == 0
    assert (list(store_dir.iterdir()), cache.closed) == ([store_path("app")], False)


@pytest.mark.parametrize(("name", "error"), [("absent", "no store"), ("../x", "cannot name")])
def test_destroying_what_is_no_store_fails(name, error):
    result = run_hotset("stores", "destroy", name, text=True)
    assert (result.returncode, error in result.stderr) == (1, True)


def test_resize_changes_a_store_that_is_in_use():
    cache = SharedCache("app", max_bytes="8MiB")
    cache.set_many({str(n): n for n in range(1200)})
    words = "stores", "resize", "app", "4MiB", "--max-entries", "1000", "--policy", "lfu"
    result = run_hotset(*words, text=True, check=True)
    assert "4 MiB and the lfu policy. It holds 1,000 keys of at most 1,000." in result.stdout
    assert (cache.max_bytes, len(cache), cache.policy) == (4 * 1024**2, 1000, "lfu")
    run_hotset("stores", "resize", "app", "--max-entries", "off", check=True)
    assert (cache.max_bytes, cache.max_entries) == (4 * 1024**2, None)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["absent", "1MiB"], "no store"),
        (["app"], "give a size"),
        (["app", "large"], "large"),
        (["app", "64KiB"], "leave no room"),
    ],
)
def test_a_resize_that_cannot_be_made_fails(words, error):
    _user = SharedCache("app")
    result = run_hotset("stores", "resize", *words, text=True)
    assert (result.returncode, error in result.stderr) == (1, True)
