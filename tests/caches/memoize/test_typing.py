"""What mypy sees of caches and memoized functions."""


def test_type_checkers_see_the_signature(tmp_path):
    from mypy import api

    (tmp_path / "use.py").write_text("""
from typing import assert_type
from hotset import Cache, RemoteCache, SharedCache, cached
from hotset.caches.base import BaseCache

@cached(ttl=5)
def function(x: int) -> str: return ""

class Service:
    @cached
    def method(self, x: int) -> bytes: return b""
    @classmethod
    @cached
    def made(cls, x: int) -> float: return 0.0
    @property
    @cached
    def size(self) -> int: return 0

cache = Cache[str, int](10)
assert_type((function(1), Service().method(1), Service.made(1)), tuple[str, bytes, float])
assert_type((cache.get("k"), cache.get_or_load("k", int)), tuple[int | None, int])
assert_type(Service().size, int)
function("wrong")  # type: ignore[arg-type]
Service().method.invalidate("wrong")  # type: ignore[arg-type]
cache.set("k", "wrong")  # type: ignore[arg-type]
cache.get(1)  # type: ignore[call-overload]

class Incomplete(BaseCache[str, int]): ...

Incomplete()  # type: ignore[abstract]
SharedCache("name").set("k", 1)
RemoteCache("redis://localhost").set("k", 1)
""")
    flags = ["--strict", "--config-file", "", "--cache-dir", str(tmp_path)]
    report, _, status = api.run([*flags, str(tmp_path / "use.py")])
    assert status == 0, report
