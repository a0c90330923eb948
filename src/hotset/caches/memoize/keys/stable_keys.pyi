from typing import Any, final

from hotset.caches.memoize.keys.key_space import KeySpace

def encode(value: object) -> bytes: ...

@final
class StableKeySpace(KeySpace):
    prefix: str
    def __init__(self, prefix: str, secret: bytes, bindings: tuple[Any, ...]) -> None: ...
