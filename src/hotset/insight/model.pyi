from typing import Self

from typing_extensions import disjoint_base

@disjoint_base
class Model:
    def __new__(cls, policy: str, max_entries: float | None, max_bytes: float | None) -> Self: ...
