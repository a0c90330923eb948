from typing import final

from hotset.caches.loading.policy import LoadPolicy
from hotset.caches.local.core import LocalCore
from hotset.caches.memoize.signatures import Function

@final
class Leader:
    def __init__(self, core: LocalCore, function: Function, policy: LoadPolicy) -> None: ...
