from collections.abc import Callable

from hotset.engine.store.store import Store

def copy_entries(source: Store, target: Store, on_progress: Callable[[], object]) -> int: ...
