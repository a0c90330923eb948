from typing import Any, final

from hotset.caches.memoize.keys.key_space import KeySpace

def encode(value: object) -> bytes: ...

@final
class StableKeySpace(KeySpace):
    registration: Any
    prefix: str
    def __init__(self, registration: Any, bindings: tuple[Any, ...]) -> None: ...
