"""Who is at the other end of a connection."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(eq=False)
class Peer:
    id: int
    address: str
    local_address: str
    descriptor: int
    protocol: str = "redis"
    name: str = ""
    library: str = ""
    library_version: str = ""
    connected_at: float = field(default_factory=time.monotonic)
    # What the slow log shows in place of a command's words, if the peer sent something else.
    request_line: Sequence[bytes] = ()
