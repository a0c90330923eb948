"""The default `sizeof` of a Cache. Pickles of one name this module, so it cannot move."""

import gc
import sys
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType

from hotset.caches.base import BaseCache

_FLAT = {bytes, str, int, float, bool, bytearray, type(None)}
# A value may point to these, but they would be there without it.
_SHARED = (type, ModuleType, FunctionType, BuiltinFunctionType, MethodType, BaseCache)


def deep_size(value: object) -> int:
    """The bytes of a value and of all that it holds, with each object counted once."""
    if type(value) in _FLAT:
        return sys.getsizeof(value)
    seen, waiting, total = {}, [value], 0
    while waiting:
        each = waiting.pop()
        if id(each) in seen:
            continue
        seen[id(each)] = each
        if type(each) in _FLAT:
            total += sys.getsizeof(each)
        elif not issubclass(type(each), _SHARED):
            # A view, such as a slice of an array, does not count the memory that it shows.
            shown = getattr(each, "nbytes", 0) if hasattr(type(each), "nbytes") else 0
            total += max(sys.getsizeof(each), shown if isinstance(shown, int) else 0)
            if not shown:
                waiting += gc.get_referents(each)
                waiting += each if type(each) is dict else ()  # string keys are not referents
    return total
