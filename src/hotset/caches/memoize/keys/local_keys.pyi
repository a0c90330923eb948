from collections.abc import Hashable
from typing import Any, final

from hotset.caches.local.core import LocalCore
from hotset.caches.memoize.keys.key_space import KeySpace

@final
class LocalKeySpace(KeySpace):
    token: Hashable
    def __init__(
        self, core: LocalCore, token: Hashable, bindings: tuple[Any, ...] = ()
    ) -> None: ...
