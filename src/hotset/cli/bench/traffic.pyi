from collections.abc import Iterable
from socket import socket

from typing_extensions import disjoint_base

KEY_DIGITS: bytes

@disjoint_base
class Traffic:
    completed: int
    reads: int
    misses: int
    errors: int
    def __new__(
        cls,
        sockets: Iterable[socket],
        protocol: str,
        read: bytes,
        write: bytes,
        *,
        requests: int,
        keyspace: int,
        read_ratio: float,
        pipeline: int,
        in_order: bool = False,
        seed: int = 0,
    ) -> Traffic: ...
    @property
    def first_error(self) -> bytes: ...
    def percentile(self, share: float) -> float: ...
    def run(self, seconds: float, until: int) -> None: ...
