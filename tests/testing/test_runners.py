"""Real runs of pytest and of Django's tests, in parallel, beside a site's own store."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from hotset import SharedCache

ROOT = Path(__file__).parents[2]

SETTINGS = """
SECRET_KEY = "secret"
INSTALLED_APPS = ["shop"]
CACHES = {
    "default": {"BACKEND": "hotset.django.HotsetCache", "LOCATION": "site"},
    "remote": {"BACKEND": "hotset.django.HotsetCache", "LOCATION": "redis://127.0.0.1:1"},
}
"""
RUNNER = 'TEST_RUNNER = "hotset.testing.django.IsolatedRunner"'
MODELS = """
from hotset import SharedCache, cached

@cached(SharedCache("results", max_bytes="1MiB"), ttl=60)
def price(product):
    return 10
"""
TESTS = """
import os, signal
from django.core.cache import caches
from django.test import SimpleTestCase
from hotset.testing import advance
from shop.models import price

class Checks:
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        caches["default"].set("session", "a test's")

    def test_caches(self):
        for cache in caches.all():
            assert cache.get("session") is None
            assert cache.add("n", 1, 60) and cache.incr("n") == 2
            advance(60)
            assert cache.get("n") is None
            cache.clear()
            cache.set("session", "a test's")
        assert (price("tea"), price("tea"), price.cache_info()[:2]) == (10, 10, (1, 1))

    async def test_async(self):
        for cache in caches.all():
            assert await cache.aadd("session", "a test's")

    test_caches_again = test_caches

class TestA(Checks, SimpleTestCase): pass
class TestB(Checks, SimpleTestCase): pass
class TestC(Checks, SimpleTestCase): pass
"""
MANAGE = """
import multiprocessing, sys
from django.core.management import execute_from_command_line

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv.pop(1))
    execute_from_command_line(sys.argv)
"""


@pytest.fixture
def run(tmp_path, store_dir):
    """Runs Python in a project, and checks that the site's store is intact and is the only one."""
    (site := SharedCache("site", max_bytes="1MiB"))[":1:session"] = "a user's"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    plugin = project["entry-points"]["pytest11"]["hotset"]
    files = {
        "settings.py": SETTINGS,
        "manage.py": MANAGE,
        "shop/__init__.py": "",
        "shop/models.py": MODELS,
        "shop/test_shop.py": TESTS,
        # As an installation would declare it, which an older editable one does not.
        "plugin-1.dist-info/METADATA": "Name: plugin\nVersion: 1",
        "plugin-1.dist-info/RECORD": "hotset/__init__.py,,",
        "plugin-1.dist-info/entry_points.txt": f"[pytest11]\nhotset = {plugin}",
    }
    (temporary := tmp_path / "tmp").mkdir()
    variables = {"DJANGO_SETTINGS_MODULE": "settings", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    variables |= {"TMPDIR": str(temporary), "PYTHONPATH": str(tmp_path)}

    def run(command, more_files):
        for name, text in (files | more_files).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        result = subprocess.run(
            [sys.executable, *command.split()],
            cwd=tmp_path,
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert dict(site.items()) == {":1:session": "a user's"}, result.stdout
        assert [path.name for path in store_dir.iterdir()] == ["hotset-site.store"]
        assert list(temporary.glob("hotset*")) == []
        return result.stdout

    return run


@pytest.mark.parametrize(("start", "workers"), [("fork", 1), ("fork", 2), ("spawn", 2)])
def test_django_runner_isolates_each_test(run, start, workers):
    output = run(f"manage.py {start} test --parallel {workers}", {"settings.py": SETTINGS + RUNNER})
    assert "Ran 9 tests" in output
    assert "\nOK\n" in output, output


def test_pytest_option_isolates_each_test_under_xdist(run):
    files = {"pytest.ini": "[pytest]\nhotset_isolated = true"}
    files["conftest.py"] = "import django; django.setup()"
    assert " 9 passed in" in run("-m pytest -p hotset -p xdist -n 2", files)


def test_killed_worker_leaves_no_store(run):
    files = {"pytest.ini": "[pytest]\nhotset_isolated = true"}
    files["test_kill.py"] = """
import os, shop.models
def test_kill():
    shop.models.price("tea")
    os.kill(os.getpid(), 9)
"""
    assert " crashed " in run("-m pytest -p hotset -p xdist -n 1 test_kill.py", files)


def test_fixture_isolates_only_the_tests_that_ask(run):
    tests = """
from hotset import SharedCache
site = SharedCache("site")
def test_isolated(hotset_isolated):
    assert site.add(":1:session", "a test's")
def test_not_isolated():
    assert len(site) == 1
"""
    assert " 2 passed in" in run("-m pytest -p hotset test_some.py", {"test_some.py": tests})


def test_plugin_does_nothing_until_it_is_asked(run):
    script = """
import hotset, pytest
pytest.main(["-p", "hotset", "-W", "error", "test_plain.py"])
"""
    tests = """
import os, sys, threading
def test_plain():
    assert "isolated" not in os.environ["HOTSET_STORE_DIR"] and threading.active_count() == 1
    assert not {"django", "redis", "hotset.engine.store"} & sys.modules.keys()
"""
    assert " 1 passed in" in run("main.py", {"main.py": script, "test_plain.py": tests})
