from asyncio import AbstractEventLoop
from collections.abc import Callable

from typing_extensions import disjoint_base

from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.engine.store.store import Store
from hotset.server.durability import Durability
from hotset.server.network.connection import Connection

@disjoint_base
class Reactor:
    def __new__(
        cls,
        store: Store,
        notifier: ChangeNotifier,
        durability: Durability | None,
        loop: AbstractEventLoop,
        on_close: Callable[[Connection], None],
    ) -> Reactor: ...
    def adopt(self, connection: Connection) -> None: ...
    def drop(self, connection: Connection) -> None: ...
    def drain(self, connection: Connection) -> None: ...
    def time_out(
        self,
        connection: Connection,
        request_timeout: int,
        idle_timeout: int | None,
        errors: dict[str, str],
    ) -> None: ...
    def trim(self) -> None: ...
    def stop(self) -> None: ...
    def sweep_every(self, milliseconds: int) -> None: ...
    def post(self, function: Callable[..., object], *arguments: object) -> None: ...
    def run(self) -> None: ...
