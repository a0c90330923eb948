from typing_extensions import disjoint_base

from hotset.commands.dispatch.client import Client
from hotset.commands.host import Host, Peer
from hotset.commands.stats.meter import Meter
from hotset.protocols.session import Session

@disjoint_base
class MemcachedSession(Session):
    def __new__(cls, host: Host, peer: Peer, meter: Meter) -> MemcachedSession: ...

def run_item(owner: Client, words: list[bytes]) -> tuple[bytes, bool]: ...
