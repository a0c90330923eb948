from collections.abc import Iterable

from typing_extensions import disjoint_base

SLOTS: int
SLOTS_PER_GROUP: int
GROUPS: int

def key_slot(key: bytes) -> int: ...

@disjoint_base
class SlotSet:
    def __new__(cls, groups: Iterable[int] = ...) -> SlotSet: ...
    def update(self, groups: Iterable[int]) -> None: ...
    def among(self, keys: Iterable[bytes]) -> list[bytes]: ...
