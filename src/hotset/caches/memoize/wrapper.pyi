from typing import Any

from hotset.caches.memoize.fast_path import FastPath

class MemoizedFunction(FastPath):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any: ...

class MemoizedClassMethod(MemoizedFunction): ...
