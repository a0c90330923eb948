from collections.abc import Callable, Hashable
from typing import Any, final

from typing_extensions import disjoint_base

from hotset.caches.loading.policy import LoadPolicy
from hotset.caches.local.core import LocalCore
from hotset.caches.memoize.keys.key_space import KeySpace
from hotset.caches.memoize.leader import Leader
from hotset.caches.memoize.signatures import Arguments, Function

@final
class Miss:
    key: Any
    old: Any
    was_read: bool
    def __init__(self, *args: object, **kwargs: object) -> None: ...

@disjoint_base
class FastPath:
    def _set_up(
        self,
        memoizer: object,
        keys: object,
        policy: LoadPolicy,
        core: LocalCore | None,
        leader: Leader | None,
    ) -> None: ...
    def _set_mode(
        self, fetch: Callable[[Any, float], tuple[Any, bool]] | None, answer_async: Function | None
    ) -> None: ...
    def _set_space(self, space: KeySpace | None) -> None: ...
    def _key_by_instance(self) -> None: ...
    def _look_up(self, values: Arguments, names: tuple[str, ...]) -> Any: ...
    def _key_in(self, space: KeySpace, values: Arguments, names: tuple[str, ...]) -> Hashable: ...
