"""One caller's request for many missing values, with one call of a loader for all that it leads.

Each key has a flight of its own, so batches and single loads wait for each other, and every rule in
`load` holds for each key. The caller works in rounds:

1. It offers a flight for each key that it lacks, and tries once for the claims of those it leads.
2. It ends the flights whose keys now have a value, or whose claims another process has.
3. It calls the loader with the keys whose claims it got, stores the results, and ends the rest.
4. Only then does it wait, for the other keys' flights or for a pause.

So it never waits while it leads a flight, and two batches cannot deadlock over their keys. A key
that the loader leaves out is absent for waiting batches too, while a single load asks again.

It is written once, as a coroutine that in a thread is never suspended.
"""

from __future__ import annotations

import math
import time
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from inspect import isawaitable
from typing import TYPE_CHECKING, Any, Protocol

from hotset.caches.arguments import Ttl
from hotset.caches.loading.flight import NOTHING, Flight, enclosing_flights
from hotset.caches.loading.load import Load, Loadable, Peeked
from hotset.caches.loading.policy import LoadPolicy

if TYPE_CHECKING:  # slow to import
    from asyncio import AbstractEventLoop, Task

BatchLoader = Callable[[list[Any]], Any]

_REST_PER_POLL = 4  # times as long as asking for the claims took
_LEFT_OUT = object()  # a flight's `old`, once its loader has answered with no value for its key

_rounds: set[Task[None]] = set()  # a loop refers to its tasks only weakly


class Steps(Protocol):
    """What one key's part of a round asks of the cache."""

    async def _aclaim(self, key: Any, flight: Flight, /, *, force: bool) -> bool: ...
    async def _apeek_readable(self, key: Any, /) -> Peeked: ...
    async def _astore_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None: ...
    async def _adiscard_loaded(self, flight: Flight, /) -> None: ...


Job = Callable[[Steps], Awaitable[None]]


class BatchLoadable(Loadable, Protocol):
    def _flight_key(self, key: Any, /) -> Hashable: ...
    async def _run_together(self, jobs: Sequence[Job], /, *, on_loop: bool) -> None: ...
    def _unclaim_together(self, flights: list[Flight], /) -> None: ...


class Member(Load):
    """One key of a batch. `name` is the key as the caller spelt it."""

    def __init__(self, cache: Loadable, key: Hashable, name: object, policy: LoadPolicy) -> None:
        super().__init__(cache, key, lambda: None, policy)
        self.name, self.value, self.is_settled = name, NOTHING, False
        self._awaited: Flight | None = None
        self._claim_by, self._pause = self._claim_limit(), 0.0

    @property
    def needs_claim(self) -> bool:
        return self._owned is not None and self._owned.started_at == math.inf

    @property
    def flight_to_load(self) -> Flight | None:
        return None if self.needs_claim else self._owned

    def join(self, loop: AbstractEventLoop | None) -> None:
        flight = self._join(Flight(loop))
        self._awaited = None if self._owned else flight

    async def claim(self, steps: Steps) -> None:
        flight, force = self._owned, time.monotonic() > self._claim_by
        assert flight
        is_claimed = await steps._aclaim(self._key, flight, force=force)
        self._settle(flight, is_claimed, await steps._apeek_readable(self._key))
        self.value, self.is_settled = flight.value, flight.value is not NOTHING

    async def store(self, steps: Steps) -> None:
        """Give the flight this member's value, or end it with none if the loader gave none."""
        flight = self._owned
        assert flight
        if not flight.decide(self._token):
            return
        if self.value is NOTHING:
            await steps._adiscard_loaded(flight)
            flight.old = _LEFT_OUT
            return
        try:
            ttl = self._policy.lifetime_of(self.value)
            await steps._astore_loaded(self._key, self.value, ttl, flight)
        except Exception as error:
            self._policy.note_store_error(self._key, error)
            await steps._adiscard_loaded(flight)
        flight.value = self.value

    def fail(self, error: Exception) -> None:
        if self._owned:
            self._fail(self._owned, error)

    def leave(self) -> Flight | None:
        """Return the flight that `end` will end, if any."""
        flight = self._owned
        return flight if flight and flight.leave(self._token, flight is self._led) else None

    def end(self) -> None:
        self._end(self._owned)
        self._owned = None

    async def wait(self, loop: AbstractEventLoop | None) -> float:
        """Wait for this process's flight. For another's claim, return how long to pause."""
        if (flight := self._awaited) is None:
            self._pause = self._pause_after(self._pause, self._claim_by)
            return self._pause
        self.value = await self._wait_async(flight, loop) if loop else self._wait(flight)
        is_left_out = flight.is_over and flight.old is _LEFT_OUT and not flight.was_refused
        self.is_settled = self.value is not NOTHING or is_left_out
        return 0.0


class Batch:
    """`loop` is the running event loop, or None in a thread."""

    def __init__(
        self,
        cache: BatchLoadable,
        loader: BatchLoader,
        policy: LoadPolicy,
        loop: AbstractEventLoop | None,
    ) -> None:
        self._cache, self._loader, self._policy, self._loop = cache, loader, policy, loop
        self._seconds_to_claim = 0.0  # in the last round

    async def run(self, keys: Sequence[Any], found: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the keys that have a value, in order, after loading those that were not found."""
        missing = {key: self._cache._flight_key(key) for key in keys if key not in found}
        members: dict[Hashable, Member] = {}
        for name, key in missing.items():
            if key not in members:
                members[key] = Member(self._cache, key, name, self._policy)
        unsettled = list(members.values())
        while unsettled:
            await (self._shielded_round(unsettled) if self._loop else self._round(unsettled))
            pauses = [await each.wait(self._loop) for each in unsettled if not each.is_settled]
            if any(pauses):
                await self._sleep(max(*pauses, _REST_PER_POLL * self._seconds_to_claim))
            unsettled = [each for each in unsettled if not each.is_settled]
        values = (
            (key, members[missing[key]].value if key in missing else found[key]) for key in keys
        )
        return {key: value for key, value in values if value is not NOTHING}

    async def _shielded_round(self, members: list[Member]) -> None:
        """Cancelling the caller must not cancel a load that others are waiting for."""
        import asyncio  # slow to import, and whoever gets here already has

        _rounds.add(task := asyncio.create_task(self._round(members)))
        task.add_done_callback(_rounds.discard)
        await asyncio.shield(task)

    async def _round(self, members: list[Member]) -> None:
        try:
            began_at = time.monotonic()
            for member in members:
                member.join(self._loop)
            await self._together(Member.claim, (each for each in members if each.needs_claim))
            self._end([each for each in members if each.needs_claim])
            self._seconds_to_claim = time.monotonic() - began_at
            if claimed := [each for each in members if each.flight_to_load]:
                await self._load(claimed)
        finally:
            try:
                self._end(members)
            except BaseException:
                self._end(members)
                raise

    def _end(self, members: list[Member]) -> None:
        self._cache._unclaim_together(list(filter(None, map(Member.leave, members))))
        for member in members:
            member.end()

    async def _load(self, members: list[Member]) -> None:
        try:
            results = await self._call_loader(members)
            for member in members:
                # Not `[]`, which a defaultdict would answer.
                member.value, member.is_settled = results.get(member.name, NOTHING), True
                self._policy.check_result(member.value)
        except Exception as error:
            for member in members:
                member.fail(error)
            raise
        await self._together(Member.store, members)

    async def _call_loader(self, members: list[Member]) -> Mapping[Any, Any]:
        outside = enclosing_flights.get()
        try:
            enclosing_flights.set((*outside, *filter(None, (m.flight_to_load for m in members))))
            results = self._loader([member.name for member in members])
            if self._loop and isawaitable(results):
                results = await results
        finally:
            enclosing_flights.set(outside)
        if isawaitable(results):
            getattr(results, "close", bool)()
            raise TypeError("the loader gave a coroutine, which needs aget_or_load_many")
        if not isinstance(results, Mapping):
            kind = type(results).__name__
            raise TypeError(f"the loader must give a mapping of keys to values, and gave a {kind}")
        return results

    async def _together(
        self, step: Callable[[Member, Steps], Awaitable[None]], members: Iterable[Member]
    ) -> None:
        jobs = [partial(step, member) for member in members]
        await self._cache._run_together(jobs, on_loop=self._loop is not None)

    async def _sleep(self, seconds: float) -> None:
        if self._loop:
            import asyncio

            await asyncio.sleep(seconds)
        else:
            time.sleep(seconds)
