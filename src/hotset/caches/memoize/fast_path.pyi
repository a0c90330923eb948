from collections.abc import Hashable
from typing import Any, final

from hotset.caches.local.core import LocalCore

def freeze(value: object) -> Hashable: ...

@final
class MemoizedFunction:
    plain_hits: int
    def __new__(cls, memoizer: object) -> MemoizedFunction: ...
    def _set_fast_path(
        self, core: LocalCore | None, token: object, count: int, stale: float
    ) -> None: ...
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any: ...
