from typing_extensions import disjoint_base

from hotset.commands.host import Host, Peer
from hotset.commands.meter import Meter
from hotset.commands.reply import Reply
from hotset.protocols.session import Session

class LineSession(Session):
    def __new__(cls, host: Host, peer: Peer, meter: Meter) -> LineSession: ...

@disjoint_base
class LineReply(Reply): ...
