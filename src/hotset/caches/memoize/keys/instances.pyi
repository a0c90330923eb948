from collections.abc import Hashable
from typing import Any, final

from hotset.caches.local.cache import Cache

def forget_instances_of(kind: type) -> None: ...

@final
class Instances:
    def __init__(self, cache: Cache[Any, Any] | None) -> None: ...
    def remember(self, key: Hashable, instance: object) -> None: ...
