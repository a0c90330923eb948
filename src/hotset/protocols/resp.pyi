from typing_extensions import disjoint_base

from hotset.commands.dispatch.dispatcher import Dispatcher
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.reply import Reply
from hotset.commands.stats.meter import Meter
from hotset.protocols.session import Session

@disjoint_base
class RespSession(Session):
    def __new__(cls, dispatcher: Dispatcher, peer: Peer, meter: Meter) -> RespSession: ...

class RespReply(Reply): ...
