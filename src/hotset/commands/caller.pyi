from collections.abc import Callable
from typing import TypeVar

from typing_extensions import disjoint_base

from hotset.commands.client import Client

_Result = TypeVar("_Result")

@disjoint_base
class Caller:
    version: int
    def __new__(cls, client: Client) -> Caller: ...
    def run(self, owner: Client, is_read_only: bool, body: Callable[[], _Result]) -> _Result: ...
    def call(self, words: tuple[bytes, ...]) -> object: ...
