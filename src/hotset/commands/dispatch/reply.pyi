from typing_extensions import disjoint_base

@disjoint_base
class Reply:
    version: int
    @property
    def errors(self) -> int: ...
