from typing import Any

from typing_extensions import disjoint_base

BOUNDS: tuple[float, ...]

@disjoint_base
class Meter:
    def __new__(cls, count: int) -> Meter: ...
    def record(self, number: int, nanoseconds: int, failed: bool) -> None: ...
    def read(self) -> dict[int, dict[str, Any]]: ...
