from collections.abc import Callable

from typing_extensions import disjoint_base

from hotset.engine.journal.changes import Change
from hotset.engine.store.store import Store

@disjoint_base
class Reader:
    def __new__(
        cls,
        store: Store,
        *,
        values: bool = False,
        holds_back: bool = False,
        has_overflow: bool = False,
    ) -> Reader: ...
    @property
    def is_active(self) -> bool: ...
    def start(self) -> None: ...
    def stop(self) -> None: ...
    def wait(self) -> None: ...
    def wake(self) -> None: ...
    def drain(self, handle: Callable[[list[Change] | None], object]) -> None: ...
