from collections.abc import Callable, Coroutine
from typing import Protocol, type_check_only

from typing_extensions import disjoint_base

from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.reply import Reply
from hotset.commands.dispatch.table import Command
from hotset.commands.stats.meter import Meter
from hotset.engine.hash_slots import SlotSet
from hotset.engine.store.database import Database
from hotset.engine.store.store import Store

@type_check_only
class _Settings(Protocol):
    password: str | None
    ttl: int | None
    max_key_size: int
    max_value_size: int
    max_arguments: int
    max_line_size: int
    max_request_size: int
    max_unread: int
    max_unread_pushes: int
    slowlog_log_slower_than: int

@disjoint_base
class Limits:
    password: str | None
    slow_nanoseconds: int
    is_monitored: bool
    is_loading: bool
    refuses_writes: bool
    refuses_removals: bool
    owned: SlotSet | None
    served: SlotSet | None
    serves_until_ns: int
    max_key_size: int
    max_value_size: int
    max_arguments: int
    max_line_size: int
    max_request_size: int
    max_unread: int
    max_unread_pushes: int
    def __new__(cls, settings: _Settings) -> Limits: ...
    def update(self, settings: _Settings) -> None: ...
    def visible(self, keys: list[bytes]) -> list[bytes]: ...
    def allows_plain_read(self, key: bytes) -> bool: ...
    @property
    def is_in_cluster(self) -> bool: ...
    @property
    def ttl(self) -> int | None: ...

@type_check_only
class _Dispatcher(Protocol):
    store: Store
    limits: Limits

@type_check_only
class _Tracking(Protocol):
    author: int
    def before(self, command: Command, words: list[bytes], is_nested: bool) -> None: ...

@disjoint_base
class Parked:
    coroutine: Coroutine[object, object, object]

@disjoint_base
class Client:
    limits: Limits
    peer: Peer
    dialect: int
    reply: Reply
    db: Database
    authenticated: bool
    closing: bool
    is_subscribed: bool
    is_monitor: bool
    tracking: _Tracking | None
    has_written: bool
    has_strict_reply: bool
    catch_up: Callable[[], None] | None
    nesting: int
    slot: int
    parked: Parked | None
    on_push: Callable[[], object] | None
    def __new__(
        cls, dispatcher: _Dispatcher, peer: Peer, meter: Meter, reply: Reply, dialect: int = 0
    ) -> Client: ...
    def select(self, number: int) -> None: ...
    @property
    def queued(self) -> int | None: ...
    @property
    def commands(self) -> int: ...
    @property
    def errors(self) -> int: ...
    @property
    def received(self) -> int: ...
    @property
    def sent(self) -> int: ...
    @property
    def backlog(self) -> int: ...
    @property
    def unread(self) -> int: ...
    @property
    def idle_seconds(self) -> float: ...
    @property
    def last_command(self) -> str: ...
