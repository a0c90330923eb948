from collections.abc import Iterable

from typing_extensions import Buffer, disjoint_base

from hotset.engine.store.store import Store
from hotset.persistence.log_index import LogIndex
from hotset.persistence.patches import PatchIndex
from hotset.persistence.records import RecordCounts

@disjoint_base
class Restorer:
    stored: int
    expired: int
    too_large: int
    def __new__(
        cls,
        store: Store,
        *,
        replaces: bool = True,
        index: LogIndex | None = None,
        patches: PatchIndex | None = None,
    ) -> Restorer: ...
    def expect(self, count: int) -> None: ...
    def queue(self, payloads: Iterable[Buffer], ranks: RecordCounts | None = None) -> None: ...
    def apply_whole(self, records: bytes) -> bytes: ...
    def advance(self, most: int, at_once: bool = False) -> int: ...
