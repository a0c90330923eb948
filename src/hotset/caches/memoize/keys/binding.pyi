from collections.abc import Sequence
from typing import final

from hotset.caches.memoize.signatures import Parameter

@final
class Binder:
    plain_defaults: tuple[object, ...]
    def __init__(self, parameters: Sequence[Parameter], ignored: frozenset[str]) -> None: ...
