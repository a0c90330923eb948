from typing_extensions import disjoint_base

from hotset.commands.dispatch.client import Client
from hotset.commands.lua.interpreter import Interpreter

@disjoint_base
class Caller:
    version: int
    def __new__(cls, client: Client, interpreter: Interpreter) -> Caller: ...
    def is_overdue(self) -> bool: ...
    def run(
        self,
        owner: Client,
        launcher: object,
        script: object,
        words: tuple[bytes, ...],
        keys: int,
        is_read_only: bool,
    ) -> object: ...
    def call(self, *words: object) -> object: ...
