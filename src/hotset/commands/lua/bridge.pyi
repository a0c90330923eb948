from typing import Protocol, type_check_only

from typing_extensions import disjoint_base

from hotset.commands.dispatch.client import Client

@type_check_only
class _Converter(Protocol):
    def in_a_table(self, words: tuple[bytes, ...]) -> object: ...
    def as_words(self, words: tuple[object, ...]) -> tuple[bytes, ...]: ...
    def value_for(self, reply: object) -> object: ...
    def reply_for(self, result: object) -> object: ...

@disjoint_base
class Bridge:
    version: int
    def __new__(cls, client: Client, interpreter: _Converter) -> Bridge: ...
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
