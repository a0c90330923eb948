"""Importing hotset and memoizing a function must stay quick, so neither may import much."""

import pytest

import hotset
from tests.caches.scripts import python

SLOW_MODULES = {
    *("asyncio", "dataclasses", "decimal", "hashlib", "inspect", "json", "pathlib", "pickle"),
    *("msgspec", "numbers", "redis", "typing_extensions", "uvloop"),
    *("hotset.caches.remote", "hotset.caches.shared", "hotset.caches.stats", "hotset.units"),
    *("hotset.commands", "hotset.engine.store", "hotset.insight.curve", "hotset.persistence"),
    "hotset.server",
}
USES = {
    "function": "f = cached(lambda x, y=2: x); f(1); f(1); f(x=1); f.invalidate(1)",
    "options": "f = cached(max_entries=9, ttl=60, stale=5)(lambda x: x); f([1.5]); f([1.5])",
    "method": "class C:\n @cached\n def f(self): pass\nC().f()",
    "cache": "c = Cache(9, ttl=60); c['k'] = 1; c.get('k'); c.get_or_load('new', int)",
}


def modules_imported_by(code):
    script = f"""
import logging, sys  # from Python 3.14, logging itself imports inspect
before = set(sys.modules)
from hotset import Cache, cached
{code}
print(*sys.modules.keys() - before)
"""
    return set(python(script).split())


@pytest.mark.parametrize("use", USES)
def test_an_ordinary_use_imports_nothing_slow(use):
    imported = modules_imported_by(USES[use])
    assert "hotset.caches.local.core" in imported
    assert imported & SLOW_MODULES == set()


def test_a_slow_module_is_imported_once_it_is_needed():
    imported = modules_imported_by("Cache(max_bytes='1MiB').stats()")
    assert {"hotset.caches.stats", "hotset.units"} <= imported


def test_names_that_are_imported_late_are_listed_from_the_start():
    assert set(python("import hotset; print(*dir(hotset))").split()) >= set(hotset.__all__)
