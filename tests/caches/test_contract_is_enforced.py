"""The contract is enforced on those who implement it, and on those who use it."""

import ast
from pathlib import Path

import pytest

import hotset
from hotset.caches.base import BaseCache, CrossProcessCache
from tests.caches.minimal_cache import MinimalCache

ADAPTERS = ["flask.py", "prometheus.py", "caches/backends.py"]
ADAPTERS += ["django/backend.py", "django/extras.py", "limits/records.py", "limits/storage.py"]
CACHE_CLASSES = {"Cache", "SharedCache", "RemoteCache"}


@pytest.mark.parametrize("member", sorted(CrossProcessCache.__abstractmethods__))
def test_a_cache_that_lacks_a_member_cannot_be_made(member):
    own = {name: each for name, each in vars(MinimalCache).items() if not name.startswith("_abc")}
    del own[member]
    with pytest.raises(TypeError, match=f"abstract.*{member}"):
        type("Incomplete", (CrossProcessCache,), own)()


@pytest.mark.parametrize("name", sorted(CACHE_CLASSES))
def test_each_of_hotsets_caches_has_every_member(name):
    cache_class = getattr(hotset, name)
    assert issubclass(cache_class, BaseCache if name == "Cache" else CrossProcessCache)
    assert cache_class.__abstractmethods__ == frozenset()


def test_the_minimal_cache_overrides_nothing_that_it_gets_for_free():
    class Empty:
        pass

    overridden = {name for name in vars(MinimalCache) if name in dir(CrossProcessCache)}
    of_any_class = set(dir(Empty)) | {"__abstractmethods__", "_abc_impl"}
    assert overridden - of_any_class - {"__parameters__"} == CrossProcessCache.__abstractmethods__


def breaches(source):
    """Uses of another object's private members, and tests of which class a cache is."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(attr=name) if name.startswith("_") and not name.endswith("__"):
                yield ast.unparse(node)
            case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, classes]):
                names = {ast.unparse(each).rpartition(".")[2] for each in ast.walk(classes)}
                if names & CACHE_CLASSES:
                    yield ast.unparse(node)


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_an_adapter_reaches_into_no_cache(adapter):
    assert list(breaches((Path(hotset.__file__).parent / adapter).read_text())) == []


@pytest.mark.parametrize(
    "line", ["self._cache._peek", "cache._db", "isinstance(cache, str | hotset.SharedCache)"]
)
def test_the_check_of_adapters_finds_each_kind_of_breach(line):
    assert list(breaches(line)) == [line]
