from typing_extensions import Buffer, disjoint_base

from hotset.engine.store.store import Store

@disjoint_base
class LogIndex:
    def __new__(cls, store: Store, writes: int, retimes: int) -> LogIndex: ...
    def add(self, payload: Buffer) -> None: ...
