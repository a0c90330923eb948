import asyncio
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, final

NOTHING: Any
enclosing_flights: ContextVar[tuple[Flight, ...]]

def process_id() -> int: ...
def current_greenlet() -> object: ...

@final
class Flight:
    value: Any
    old: Any
    error: Exception | None
    is_over: bool
    is_outdated: bool
    was_refused: bool
    watch: object
    release_claim: Callable[[], object] | None
    started_at: float
    overdue_at: float
    loop: asyncio.AbstractEventLoop | None
    tasks: list[asyncio.Task[None]]
    thread: int
    greenlet: object
    process: int
    waiting_for: list[Flight]
    is_orphaned: bool
    def __init__(self, loop: asyncio.AbstractEventLoop | None) -> None: ...
    def start(self) -> float: ...
    def seconds_until_overdue(self, timeout: float) -> float: ...
    def retry(self, attempt: object, timeout: float) -> bool: ...
    def leave(self, attempt: object, is_first: bool) -> bool: ...
    def decide(self, attempt: object) -> bool: ...
    def add_waker(self, wake: Callable[[], object]) -> None: ...
    def remove_waker(self, wake: Callable[[], object]) -> None: ...
    def end(self) -> None: ...
    def depends_on(self, others: tuple[Flight, ...]) -> bool: ...
