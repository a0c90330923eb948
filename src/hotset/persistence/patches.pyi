from typing_extensions import Buffer, disjoint_base

from hotset.engine.store.store import Store

@disjoint_base
class PatchIndex:
    def __new__(cls, store: Store, patches: int, postponements: int = 0) -> PatchIndex: ...
    def add(self, payload: Buffer) -> None: ...
