from typing import Any

from typing_extensions import disjoint_base

@disjoint_base
class KeySpace:
    bindings: tuple[Any, ...]
    def __init__(self, bindings: tuple[Any, ...], is_shared: bool) -> None: ...
    def note_check(self) -> None: ...
    def has_code_changed(self) -> bool: ...
