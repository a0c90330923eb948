from typing_extensions import disjoint_base

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.dispatcher import Dispatcher
from hotset.commands.dispatch.peer import Peer
from hotset.commands.stats.meter import Meter
from hotset.protocols.session import Session

@disjoint_base
class MemcachedSession(Session):
    def __new__(cls, dispatcher: Dispatcher, peer: Peer, meter: Meter) -> MemcachedSession: ...

def run_item(owner: Client, words: list[bytes]) -> tuple[bytes, bool]: ...
