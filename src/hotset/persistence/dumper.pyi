from typing import Self

from typing_extensions import disjoint_base

from hotset.engine.store.store import Store

@disjoint_base
class Dumper:
    count: int
    def __new__(cls, store: Store) -> Dumper: ...
    def __iter__(self) -> Self: ...
    def __next__(self) -> bytes: ...

def dump_keys(store: Store, keys: list[tuple[int, bytes]], limit: int) -> tuple[bytes, int]: ...
