from typing_extensions import disjoint_base

from hotset.commands.dispatch.client import Client

@disjoint_base
class Session:
    @property
    def client(self) -> Client: ...
    def feed(self, data: bytes) -> bytes: ...
    def resume(self, result: object) -> None: ...
