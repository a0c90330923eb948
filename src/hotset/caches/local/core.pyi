from typing import Any

from typing_extensions import disjoint_base

from hotset.insight.miniatures import Miniatures

# The public methods are typed, with their keys and values, in BaseCache.
@disjoint_base
class LocalCore:
    _sizeof: object
    _on_remove: object
    _clock: object
    _miniatures: Miniatures | None
    def _configure(self, *settings: object) -> None: ...
    def _keys(self) -> list[Any]: ...
    def _figures(self) -> tuple[int, int, int, int, int, int]: ...
    def _reset_figures(self) -> None: ...
