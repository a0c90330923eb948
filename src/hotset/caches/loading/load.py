"""One caller's request for a missing or stale value: it leads the key's flight, or waits for it.

A caller offers a new Flight to the cache's dict of flights, in one atomic step. The
caller whose flight gets in is the leader, and the others wait for that flight. No lock is held
meanwhile, so loads of different keys never wait for each other. The leader then:

1. asks the cache for the claim, which decides between processes, and polls until it has it;
2. looks at the key after each try, because another load may have ended since the miss;
3. runs the loader, and has the cache store the result unless the key was written meanwhile;
4. takes the flight out of the dict, gives up the claim and wakes the waiters, whatever happened.

**No outdated result.** A caller joins only a flight that is still current, and otherwise replaces
it. So whoever asks after a write or a delete never gets the result of a load from before it. A
flight that leaves the dict early must be marked outdated, since writes can no longer find it.

**No endless wait.** An `Exception` from the loader reaches every waiter. If the loader hangs, a
waiter makes another attempt within the same flight, which keeps its place in the dict. If every
attempt is cancelled or interrupted, the flight ends with no outcome, and a waiter becomes the next
leader. `waiting` refuses a wait for oneself. A circle through another process cannot be seen, so a
claim too is waited for only until the load timeout.

**Signals.** A handler may raise between any two calls. So a flight counts as the caller's from
before it is offered, every part of step 4 can be repeated, and step 4 is run again if it is
interrupted.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from types import CoroutineType
from typing import TYPE_CHECKING, Any, Protocol, TypeVar
from weakref import ref

from hotset.caches.arguments import Ttl
from hotset.caches.loading.flight import NOTHING, Flight, enclosing_flights
from hotset.caches.loading.interruptions import is_from_signal_handler
from hotset.caches.loading.policy import LoadPolicy
from hotset.caches.loading.shielding import ShieldedAttempt, raise_interruption_of
from hotset.caches.loading.waiting import TaskWait, ThreadWait, recursive_load
from hotset.caches.tracing import log
from hotset.errors import HotsetError

if TYPE_CHECKING:  # slow to import
    from asyncio import AbstractEventLoop, Task

T = TypeVar("T")
Peeked = tuple[Any, float | None] | None  # a key's value and the seconds that it has left

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.0005, 0.02
_POLL_SECONDS_PER_FLIGHT = 0.0005  # so that thousands that poll leave time for other work
_polling: set[ref[Load]] = set()  # those that have had to wait for a claim


class Loadable(Protocol):
    """The part of a BaseCache that loading and memoizing use, which a fallback can stand in for."""

    @property
    def _flights(self) -> dict[Any, Flight]: ...
    def _offer(self, key: Any, flight: Flight, /) -> Flight: ...
    def _fetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    def _peek_readable(self, key: Any, /) -> Peeked: ...
    def _claim(self, key: Any, flight: Flight, /, *, force: bool) -> bool: ...
    def _is_current(self, key: Any, flight: Flight, /) -> bool: ...
    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None: ...
    def _discard_loaded(self, flight: Flight, /) -> None: ...
    def _unclaim(self, key: Any, flight: Flight, /) -> None: ...

    # For event loops
    async def _afetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    async def _apeek_readable(self, key: Any, /) -> Peeked: ...
    async def _aclaim(self, key: Any, flight: Flight, /, *, force: bool) -> bool: ...
    async def _astore_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None: ...
    async def _adiscard_loaded(self, flight: Flight, /) -> None: ...
    async def _run_check(self, check: Callable[[], T], /) -> T: ...


class Load:
    """`old` is the key's value if that is past its TTL. `on_stored` is called after a store."""

    def __init__(
        self,
        cache: Loadable,
        key: Hashable,
        loader: Callable[[], Any],
        policy: LoadPolicy,
        old: Any = NOTHING,
        on_stored: Callable[[], object] | None = None,
    ) -> None:
        self._cache, self._key, self._loader, self._policy = cache, key, loader, policy
        self._old, self._on_stored = old, on_stored
        self._flights, self._timeout = cache._flights, policy.load_timeout
        self._token = object()  # stands for its attempt in a flight, which must not hold the Load
        self._owned: Flight | None = None  # which this caller must end, unless another attempt has
        self._led: Flight | None = None  # the last that it offered
        self._is_for_background = policy.background and old is not NOTHING

    # In a thread

    def run(self) -> Any:
        value, peek = NOTHING, self._cache._peek_readable
        if self._old is not NOTHING:
            value = self._judge_old(peek(self._key)) if self._needs_old_age() else self._keep_old()
        while value is NOTHING:
            try:
                try:
                    flight = self._join(Flight(None))
                    if self._owned is None:
                        value = self._wait(flight)
                    elif self._is_for_background:
                        value = self._refresh_in_thread(flight)
                    else:
                        value = self._attempt(flight)
                finally:
                    try:
                        self._end(self._owned)
                    except BaseException:
                        self._end(self._owned)
                        raise
            except Exception as error:
                if not self._may_hide(error):
                    raise
                if (value := self._after_error(self._peek_if_possible())) is NOTHING:
                    raise
        return value

    def _wait(self, flight: Flight) -> Any:
        if self._old is not NOTHING:
            return self._stale(self._old)
        wait = ThreadWait(flight, self._key)
        try:
            wait.begin()
            if not wait.run(self._timeout):
                if flight.started_at == math.inf:
                    raise recursive_load(self._key)
                self._timeout = 0  # so it makes an attempt of its own
            return wait.outcome(is_own=False)
        finally:
            wait.end()

    def _attempt(self, flight: Flight) -> Any:
        outside = enclosing_flights.get()
        try:
            _enter(flight, outside)
            cache, key, pause, limit = self._cache, self._key, 0.0, self._claim_limit()
            while flight.started_at == math.inf:
                is_claimed = cache._claim(key, flight, force=time.monotonic() > limit)
                if self._settle(flight, is_claimed, cache._peek_readable(key)):
                    break
                time.sleep(pause := self._pause_after(pause, limit))
            if flight.started_at == math.inf:
                return flight.value
            started_at = time.monotonic()
            try:
                value = self._loader()
            except Exception:
                self._policy.count_error()
                raise
            finally:
                self._count_load(started_at)
            self._succeed(flight, value)
            return value
        except Exception as error:
            if self._fail(flight, error):
                self._back_off(error, self._peek_if_possible())
            raise
        finally:
            enclosing_flights.set(outside)

    def _refresh_in_thread(self, flight: Flight) -> Any:
        from hotset.caches.loading.background import start_in_background  # slow to import

        def refresh() -> None:
            enclosing_flights.set(())
            try:
                with suppress(Exception):  # which has been logged
                    self._attempt(flight)
            finally:
                self._end(flight)

        if flight is self._led:
            flight.thread = 0
        if start_in_background(partial(copy_context().run, refresh)):
            self._owned = None
        return self._stale(self._old)

    # In a task

    async def run_async(self) -> Any:
        import asyncio  # slow to import, and whoever gets here already has

        value, peek = NOTHING, self._cache._apeek_readable
        if self._old is not NOTHING:
            needs_age = self._needs_old_age()
            value = self._judge_old(await peek(self._key)) if needs_age else self._keep_old()
        while value is NOTHING:
            try:
                try:
                    flight = self._join(Flight(loop := asyncio.get_running_loop()))
                    if self._owned is None:
                        value = await self._wait_async(flight, loop)
                    elif self._is_for_background:
                        value = self._refresh_in_task(flight, loop)
                    elif self._policy.shield:
                        value = await self._attempt_shielded(flight, loop)
                    else:
                        value = await self._attempt_async(flight, enclosing_flights.get())
                finally:
                    try:
                        self._end(self._owned)
                    except BaseException:
                        self._end(self._owned)
                        raise
            except Exception as error:
                if not self._may_hide(error):
                    raise
                if (value := self._after_error(await self._apeek_if_possible())) is NOTHING:
                    raise
        return value

    async def _wait_async(self, flight: Flight, loop: AbstractEventLoop) -> Any:
        if self._old is not NOTHING:
            return self._stale(self._old)
        wait = TaskWait(flight, self._key, loop)
        try:
            wait.begin()
            await wait.run(self._timeout)
            return wait.outcome(is_own=False)
        finally:
            wait.end()

    async def _attempt_shielded(self, flight: Flight, loop: AbstractEventLoop) -> Any:
        wait = TaskWait(flight, self._key, loop)
        try:
            wait.begin()
            task = self._start_task(flight, loop, enclosing_flights.get(), wait)
            while not (flight.is_over or task.done()):
                await wait.until_woken()
            value = wait.outcome(is_own=flight.is_over and self._is_own(flight))
            raise_interruption_of(task, flight)
            return value
        finally:
            wait.end()

    def _refresh_in_task(self, flight: Flight, loop: AbstractEventLoop) -> Any:
        self._start_task(flight, loop, (), None)
        return self._stale(self._old)

    def _start_task(
        self,
        flight: Flight,
        loop: AbstractEventLoop,
        outside: tuple[Flight, ...],
        wait: TaskWait | None,
    ) -> Task[None]:
        attempt = partial(self._attempt_async, flight, outside)
        task = ShieldedAttempt(flight, self._end, wait).start(loop, attempt)
        self._owned = None
        return task

    async def _attempt_async(self, flight: Flight, outside: tuple[Flight, ...]) -> Any:
        cache, key, pause, limit = self._cache, self._key, 0.0, self._claim_limit()
        entered = _enter(flight, outside)
        try:
            while flight.started_at == math.inf:
                is_claimed = await cache._aclaim(key, flight, force=time.monotonic() > limit)
                if self._settle(flight, is_claimed, await cache._apeek_readable(key)):
                    break
                import asyncio

                await asyncio.sleep(pause := self._pause_after(pause, limit))
            if flight.started_at == math.inf:
                return flight.value
            started_at = time.monotonic()
            try:
                value = self._loader()
                if isinstance(value, CoroutineType) or _is_awaitable(value):
                    value = await value
            except Exception:
                self._policy.count_error()
                raise
            finally:
                self._count_load(started_at)
            await self._succeed_async(flight, value)
            return value
        except Exception as error:
            if self._fail(flight, error):
                self._back_off(error, await self._apeek_if_possible())
            raise
        finally:
            try:  # noqa: SIM105  # `suppress` is slow, and this is on every miss
                enclosing_flights.reset(entered)
            except ValueError:  # an abandoned task is closed from another context
                pass

    # Stale values

    def _needs_old_age(self) -> bool:
        return self._policy.grace > self._policy.stale or self._policy.has_failed(self._key)

    def _keep_old(self) -> Any:
        """Count the call. The old value is young enough to be given during a refresh."""
        self._policy.count_hit()
        return NOTHING

    def _judge_old(self, found: Peeked) -> Any:
        """Count the call, and return the old value if it is to be given with no refresh."""
        policy = self._policy
        self._old, left = _value_and_seconds(found)
        if policy.is_backing_off(self._key, left):
            policy.count_hit()
            return self._stale(self._old)
        if policy.serves_during_refresh(left):
            return self._keep_old()
        if not policy.serves_during_retry(self._key, left):
            self._old = NOTHING
        self._is_for_background = False
        policy.count_miss()
        return NOTHING

    def _may_hide(self, error: Exception) -> bool:
        return bool(self._policy.stale_if_error) and not is_from_signal_handler(error)

    def _after_error(self, found: Peeked) -> Any:
        """The key is read again, since it may have been invalidated or have expired meanwhile."""
        value, left = _value_and_seconds(found)
        return self._stale(value) if self._policy.serves_after_error(left) else NOTHING

    def _stale(self, value: Any) -> Any:
        self._policy.count_stale_hit()
        return value

    def _peek_if_possible(self) -> Peeked:
        with suppress(HotsetError):
            return self._cache._peek_readable(self._key)
        return None

    async def _apeek_if_possible(self) -> Peeked:
        with suppress(HotsetError):
            return await self._cache._apeek_readable(self._key)
        return None

    # The flight

    def _join(self, mine: Flight) -> Flight:
        """Return the key's flight, which becomes this caller's if it is to make an attempt."""
        self._owned = self._led = mine
        while (flight := self._cache._offer(self._key, mine)) is not mine:
            if flight in enclosing_flights.get():
                raise recursive_load(self._key)
            is_running = not (flight.is_over or flight.is_orphaned)
            if is_running and self._cache._is_current(self._key, flight):
                self._owned = flight
                if not flight.retry(self._token, self._timeout):
                    self._owned = None
                break
            flight.is_outdated = True
            self._forget(flight)
        return flight

    def _is_own(self, flight: Flight) -> bool:
        """For a flight that is over: whether this caller asked before its result was made."""
        return flight is self._led or flight.decide(self._token)

    def _claim_limit(self) -> float:
        """When to stop waiting for another process's claim."""
        return time.monotonic() + self._policy.load_timeout

    def _settle(self, flight: Flight, is_claimed: bool, found: Peeked) -> bool:
        """After a try for the claim, start the flight or give it a value. False means to poll."""
        policy = self._policy
        flight.old, left = _value_and_seconds(found)
        # Without the claim, nothing tells those who join later that the key has been written.
        flight.was_refused = not is_claimed
        if policy.is_fresh(left):
            flight.value = flight.old
        elif is_claimed:
            flight.overdue_at = flight.start() + policy.load_timeout
        elif policy.serves_during_refresh(left) or policy.serves_during_retry(self._key, left):
            flight.value = flight.old if self._is_for_background else self._stale(flight.old)
        else:
            return False
        return True

    def _pause_after(self, last: float, limit: float) -> float:
        _polling.add(ref(self, _polling.discard))
        longest = max(_LONGEST_POLL_SECONDS, len(_polling) * _POLL_SECONDS_PER_FLIGHT)
        return max(min(last * 2, longest, limit - time.monotonic()), _FIRST_POLL_SECONDS)

    def _count_load(self, started_at: float) -> None:
        self._policy.count_load(time.monotonic() - started_at)

    def _succeed(self, flight: Flight, value: Any) -> None:
        self._policy.check_result(value)
        if flight.decide(self._token):
            if (ttl := self._policy.accept(self._key, value)) is NOTHING:
                self._cache._discard_loaded(flight)
            else:
                try:
                    self._cache._store_loaded(self._key, value, ttl, flight)
                except Exception as error:
                    self._policy.note_store_error(self._key, error)
                    self._cache._discard_loaded(flight)
                else:
                    self._note_stored()
            flight.value = value

    async def _succeed_async(self, flight: Flight, value: Any) -> None:
        self._policy.check_result(value)
        if flight.decide(self._token):
            if (ttl := self._policy.accept(self._key, value)) is NOTHING:
                await self._cache._adiscard_loaded(flight)
            else:
                try:
                    await self._cache._astore_loaded(self._key, value, ttl, flight)
                except Exception as error:
                    self._policy.note_store_error(self._key, error)
                    await self._cache._adiscard_loaded(flight)
                else:
                    self._note_stored()
            flight.value = value

    def _note_stored(self) -> None:
        if self._on_stored:
            self._on_stored()

    def _fail(self, flight: Flight, error: Exception) -> bool:
        """Return whether this was the failure of a refresh.

        A signal handler's exception is for this caller alone, so it is no outcome.
        """
        if is_from_signal_handler(error) or not flight.decide(self._token):
            return False
        flight.error = error
        return flight.old is not NOTHING or self._is_for_background

    def _back_off(self, error: Exception, found: Peeked) -> None:
        if (left := _value_and_seconds(found)[1]) >= 0:
            self._policy.note_failure(self._key, left)
            log.warning("cannot refresh %.200r, so it stays stale: %.200r", self._key, error)
        elif self._is_for_background:  # where no caller may see the error
            log.warning("cannot refresh %.200r: %.200r", self._key, error)

    def _end(self, flight: Flight | None) -> None:
        if flight and flight.leave(self._token, is_first=flight is self._led):
            flight.is_outdated |= flight.value is NOTHING  # its attempt may yet be running
            try:
                self._forget(flight)
                self._cache._unclaim(self._key, flight)
            finally:
                flight.end()

    def _forget(self, flight: Flight) -> None:
        if self._flights.get(self._key) is flight:
            other = self._flights.pop(self._key, flight)
            if other is not flight:  # it got in between the two calls, and is now out again
                other.is_outdated = True


def _value_and_seconds(found: Peeked) -> tuple[Any, float]:
    """The seconds that a value has left are below zero if there is no value."""
    value, left = found or (NOTHING, -math.inf)
    return value, math.inf if left is None else left


def _enter(flight: Flight, outside: tuple[Flight, ...]) -> Any:
    """An interruption may have left a flight that is over among those outside."""
    running = [each for each in outside if not each.is_over] if outside else ()
    return enclosing_flights.set((*running, flight))


def _is_awaitable(value: object) -> bool:
    import inspect  # slow to import

    return inspect.isawaitable(value)
