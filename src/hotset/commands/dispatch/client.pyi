from collections.abc import Callable, Coroutine
from typing import Protocol, type_check_only

from typing_extensions import disjoint_base

from hotset.commands.dispatch.reply import Reply
from hotset.commands.host import Host, Peer
from hotset.commands.services.tracked_keys import Tracking
from hotset.commands.stats.meter import Meter
from hotset.engine.hash_slots import SlotSet
from hotset.engine.store.database import Database

@type_check_only
class _Settings(Protocol):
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
    slow_nanoseconds: int
    is_monitored: bool
    is_loading: bool
    refuses_writes: bool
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
    @property
    def ttl(self) -> int | None: ...

@disjoint_base
class Client:
    host: Host
    peer: Peer
    limits: Limits
    reply: Reply
    db: Database
    authenticated: bool
    closing: bool
    dialect: int
    is_queuing: bool
    queued: int
    nesting: int
    slot: int
    must_repeat: bool
    is_subscribed: bool
    is_monitor: bool
    tracking: Tracking | None
    on_push: Callable[[], object] | None
    parked: Coroutine[object, object, object] | None
    commands: int
    received: int
    sent: int
    def __new__(
        cls, host: Host, peer: Peer, meter: Meter, reply: Reply, dialect: int = 0
    ) -> Client: ...
    def select(self, number: int) -> None: ...
    @property
    def idle_seconds(self) -> float: ...
    @property
    def last_command(self) -> str: ...
    @property
    def errors(self) -> int: ...
    @property
    def unread(self) -> int: ...
    @property
    def backlog(self) -> int: ...
