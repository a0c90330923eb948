import socket as sockets
from typing import Literal

from typing_extensions import disjoint_base

from hotset.protocols.session import Session
from hotset.server.network.budget import Budget
from hotset.server.network.tls import TlsSession

@disjoint_base
class Connection:
    session: Session
    socket: sockets.socket
    def __new__(
        cls, socket: sockets.socket, session: Session, tls: TlsSession | None, budget: Budget
    ) -> Connection: ...
    def overdue(
        self, request_timeout: int, idle_timeout: int | None
    ) -> Literal["request", "room", "unread", "stalled", "idle"] | None: ...
