"""Claims: which process, on any machine, has the right to load a key.

A claim is a key beside the one that is being loaded, set with NX to a unique token. It expires
after a few seconds, and a thread renews it while the loader runs. So others soon take over from a
holder that has died, and a slow holder keeps its claim.

A script stores the loader's result only if the claim still has the holder's token, and the key is
absent or still has the value that it had when the claim was taken. A delete removes the claim
first, and so does a `set` whose entry will soon be gone. So a load that began before a write or a
delete cannot undo it. A result that is not to be stored gets the same check, for the sake of its
waiters. From just before that check, no more callers may join the load.

A holder that hangs renews its claim for ever, and marks it once its load is overdue. Another
process that sees the mark, or that has waited too long, shares the claim: it loads under the same
token. The first to store a result ends the claim, and otherwise it lasts until all have released
it. If the claim were taken away instead, a function that is always slower than `load_timeout`
might never be cached.

A claim that expires loses its load's result, since that looks like a delete. So renewal must keep
up with any number of loads on a busy machine. One script renews many claims, the scripts go in long
pipelines, and the claims that expire first go first. A renewal counts only once the server has
confirmed it. If a claim expires all the same, that is logged.
"""

import hashlib
import math
import os
import queue
from asyncio import CancelledError
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from time import monotonic
from typing import Any

from hotset.caches.loading import Flight
from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.loading.patching import real_lock, start_thread
from hotset.caches.remote import claim_scripts as scripts
from hotset.caches.remote.claim_names import claim_name, claimed_name
from hotset.caches.remote.claim_scripts import OVERDUE, TOKEN_SIZE
from hotset.caches.remote.envelope import set_command_for
from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.servers import Node, Servers
from hotset.caches.remote.network.transport import Transport, run
from hotset.caches.remote.network.turns import Turns
from hotset.caches.tracing import log
from hotset.errors import CacheUnavailable

CLAIM_MS = 5000
_RENEW_SECONDS = CLAIM_MS / 1000 / 4
# Renewing many takes longer, and a process with so many loads is busy. So each lasts longer, and
# is renewed less often. That bounds renewals to about 400 a second, which a cluster and a process
# on an overloaded machine can still keep up with.
_MS_PER_CLAIM_HELD = 10
_CLAIMS_PER_SCRIPT = 200  # which holds up the server for about a millisecond
_CLAIMS_PER_TRIP = 2000
_SECONDS_BETWEEN_WARNINGS = 10

RunOn = Callable[[Node, Sequence[Words]], list[Any]]


@dataclass(slots=True, eq=False)
class Claim:
    name: bytes
    token: bytes  # another load's, if this one shares its claim
    own_token: bytes
    old_digest: str = ""  # of the value that the load may replace
    renew_at: float = 0
    expires_at: float = math.inf  # at the earliest
    is_taken: bool = False  # the server has said so
    is_overdue: bool = False
    is_ending: bool = False  # its flight is outdated only so that no more callers join it

    def note_expiry(self, sent_at: float, milliseconds: int) -> None:
        self.renew_at = sent_at + (milliseconds - CLAIM_MS) / 1000 / 4
        self.expires_at = sent_at + milliseconds / 1000


class Claims:
    """The claims that this process holds."""

    def __init__(self, servers: Servers, turns: Turns) -> None:
        self._servers, self._turns, self._process = servers, turns, os.getpid()
        self._held: dict[Flight, Claim] = {}
        # By the thread, since a loop must not wait.
        self._to_release: queue.SimpleQueue[Flight] = queue.SimpleQueue()
        self._unconfirmed: list[Claim] = []  # which may be taken even after their release
        self._last_token = int.from_bytes(os.urandom(TOKEN_SIZE))
        self._lock = real_lock()
        self._has_thread = False
        self._warned_at = -math.inf

    def take_over(self, earlier: "Claims") -> None:
        """Hold the claims of loads that began before a patch. Those from before a fork are left."""
        if earlier._process == self._process and earlier._held:
            held, earlier._held = earlier._held, {}
            self._held.update(held)
            self._start_thread()

    # Taking a claim

    async def take(self, via: Transport, name: bytes, flight: Flight, *, force: bool) -> bool:
        """Try to claim a key, and return whether to load it.

        With `force` the answer is always True, and a claim that is taken is shared.
        """
        # Recorded first, so that it is renewed if its reply is late, and released if that is lost.
        token = self._new_token()
        self._held[flight] = claim = Claim(claim_name(name), token, token)
        self._start_thread()
        try:
            is_held = await self._take_or_share(via, name, claim, force)
        except (CacheUnavailable, ValueError) as error:  # or its name is too long for any script
            reraise_interruption(error)
            self._held.pop(flight, None)
            raise
        except CancelledError:
            self._unconfirmed.append(claim)
            raise
        if not is_held:
            self._held.pop(flight, None)
            return force
        claim.is_taken = True
        self._held[flight] = claim  # again, in case the thread found it outdated meanwhile
        self._start_thread()
        if flight.is_outdated:  # so its result will not be stored, and nobody need wait for it
            self.release(flight)
        return True

    async def _take_or_share(self, via: Transport, name: bytes, claim: Claim, force: bool) -> bool:
        milliseconds = self._milliseconds()
        claim.note_expiry(monotonic(), milliseconds)
        command: Words = ("SET", claim.name, claim.token, "PX", milliseconds, "NX")
        _, value, old = await via([command, ("GET", claim.name), ("GET", name)])
        if old is not None:
            claim.old_digest = hashlib.sha1(old, usedforsecurity=False).hexdigest()
        if value and value.startswith(claim.token):
            return True
        if not (value and (force or value.endswith(OVERDUE))):
            return False
        claim.token = value[:TOKEN_SIZE]
        arguments = claim.token, claim.own_token, milliseconds
        return bool(await run(via, "EVAL", scripts.SHARE, 2, name, claim.name, *arguments))

    def _new_token(self) -> bytes:
        """`os.urandom` for each would drop and retake the GIL so often as to starve the thread."""
        with self._lock:
            self._last_token = token = (self._last_token + 1) % (1 << 8 * TOKEN_SIZE)
        return token.to_bytes(TOKEN_SIZE)

    def _milliseconds(self) -> int:
        """How long a claim lasts if it is not renewed."""
        return CLAIM_MS + _MS_PER_CLAIM_HELD * len(self._held)

    # Ending a load. Both ways set `flight.was_refused` if the key was written during it.

    async def store_result(
        self, via: Transport, flight: Flight, data: bytes, expiry: Words
    ) -> None:
        """SET the key and end the claim, unless the load is outdated or holds no claim."""
        if claim := self._begin_ending(flight):
            storing = _checked(scripts.STORE_RESULT, claim, set_command_for(data), data, *expiry)
            if await run(via, *storing):
                self._held.pop(flight, None)
            else:
                self._note_refusal(flight, claim)

    async def discard_result(self, via: Transport, flight: Flight) -> None:
        """Release the claim, and find out in the same round trip whether the load is outdated."""
        if claim := self._begin_ending(flight):
            is_current, _ = await via([_checked(scripts.IS_CURRENT, claim), _release_of([claim])])
            self._held.pop(flight, None)
            if not is_current:
                self._note_refusal(flight, claim)

    def release(self, flight: Flight) -> None:
        if flight.loop is None:
            self._release([flight], lambda _, commands: self._turns.run_all(commands))
        elif flight in self._held:
            flight.is_outdated = True
            self._start_thread()
            self._to_release.put(flight)

    def release_all(self, flights: list[Flight]) -> None:
        """In one round trip. A loop's claims are left to `release`, which does not wait."""
        held = [flight for flight in flights if flight.loop is None and flight in self._held]
        for flight in held:
            flight.is_outdated = True  # so that nobody joins it once writes go unnoticed
        self._release(held, lambda _, commands: self._turns.run_all(commands))

    def _begin_ending(self, flight: Flight) -> Claim | None:
        """A caller who joined from now on might come after a write that the check does not see."""
        claim = self._held.get(flight)
        if claim is None or (flight.is_outdated and not claim.is_ending):
            return None
        claim.is_ending = True
        flight.is_outdated = True
        return claim

    def _note_refusal(self, flight: Flight, claim: Claim) -> None:
        flight.was_refused = True
        self._warn_if_expired(claim)

    def _warn_if_expired(self, claim: Claim) -> None:
        """For a claim that is gone. Before it was due to expire, that is some write's doing."""
        now = monotonic()
        if now > claim.expires_at and now > self._warned_at + _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = now
            log.warning(
                "the claim to load %.200r was not renewed in time, so its result and others may "
                "not be stored. The process or the server is stalled or overloaded.",
                claimed_name(claim.name),
            )

    def _release(self, flights: list[Flight], run_on: RunOn) -> None:
        """A claim is forgotten last, so that this can be repeated after an interruption."""
        self._run_scripts(_release_of, filter(None, map(self._held.get, flights)), run_on)
        for flight in flights:
            self._held.pop(flight, None)

    # Scripts for many claims

    def _run_scripts(
        self, script_for: Callable[[list[Claim]], Words], claims: Iterable[Claim], run_on: RunOn
    ) -> list[tuple[list[Claim], Any]]:
        """Return each script's claims and reply. Those of a node that fails are left out."""
        answered: list[tuple[list[Claim], Any]] = []
        failed: set[Node] = set()
        for node, groups in self._trips(list(claims)) if self._servers.is_detected else ():
            if node not in failed and os.getpid() == self._process:  # a greenlet survives a fork
                try:
                    replies = run_on(node, list(map(script_for, groups)))
                except (CacheUnavailable, ValueError) as error:
                    reraise_interruption(error)
                    failed.add(node)
                else:
                    answered += zip(groups, replies, strict=True)
        return answered

    def _trips(self, claims: list[Claim]) -> Iterator[tuple[Node, list[list[Claim]]]]:
        """Divide claims into round trips, the first ones first, and those into scripts."""
        servers = self._servers
        for some in _batched(claims, _CLAIMS_PER_TRIP):
            by_group: dict[object, list[Claim]] = defaultdict(list)
            for claim in some:
                by_group[servers.group_of(claim.name)].append(claim)
            by_node: dict[Node, list[list[Claim]]] = defaultdict(list)
            for group in by_group.values():
                by_node[servers.node_of(group[0].name)] += _batched(group, _CLAIMS_PER_SCRIPT)
            yield from by_node.items()

    # The background thread

    def _start_thread(self) -> None:
        """One that is started needlessly, after a race or an interruption, ends at once."""
        with self._lock:
            if self._has_thread:
                return
        start_thread(self._work, "hotset-claims")

    def _work(self) -> None:
        """Renew and release claims, until none is held."""
        with self._lock:
            if self._has_thread:
                return
            self._has_thread = True
        renew_at = monotonic() + _RENEW_SECONDS
        while True:
            try:
                self._release_queued(max(renew_at - monotonic(), 0))
                if monotonic() < renew_at:
                    continue
                renew_at = monotonic() + _RENEW_SECONDS
                self._renew()
                self._release_ended()
            except Exception:  # no other thread would take this one's place
                log.exception("renewing the claims of loads failed")
            with self._lock:
                if not (self._held or self._unconfirmed):
                    self._has_thread = False
                    return

    def _release_queued(self, timeout: float) -> None:
        """No more than one round trip's worth, so that renewals are not kept waiting."""
        flights = []
        with suppress(queue.Empty):
            flights.append(self._to_release.get(timeout=timeout))
            while len(flights) < _CLAIMS_PER_TRIP:
                flights.append(self._to_release.get_nowait())
        self._release(flights, self._servers.run_on)

    def _renew(self) -> None:
        due, now, milliseconds = [], monotonic(), self._milliseconds()
        for flight, claim in self._held.copy().items():
            if claim.renew_at <= now and not _has_ended(flight, claim):
                claim.is_overdue = flight.overdue_at < now
                due.append(claim)
        due.sort(key=attrgetter("expires_at"))
        taken = {each for each in due if each.is_taken}  # the others' SETs may be on their way
        answered = self._run_scripts(
            lambda claims: _renewal_of(claims, milliseconds), due, self._servers.run_on
        )
        for claims, gone in answered:
            for position, claim in enumerate(claims):
                if position not in gone:
                    claim.note_expiry(now, milliseconds)
                elif claim in taken and not claim.is_ending:  # which a stored result ends
                    self._warn_if_expired(claim)
                    claim.renew_at = claim.expires_at = math.inf

    def _release_ended(self) -> None:
        ended = [flight for flight, claim in self._held.copy().items() if _has_ended(flight, claim)]
        self._release(ended, self._servers.run_on)
        unconfirmed = [self._unconfirmed.pop() for _ in range(len(self._unconfirmed))]
        self._run_scripts(_release_of, unconfirmed, self._servers.run_on)


def _has_ended(flight: Flight, claim: Claim) -> bool:
    return flight.is_over or flight.is_orphaned or (flight.is_outdated and not claim.is_ending)


def _checked(script: str, claim: Claim, *arguments: bytes | str | int) -> Words:
    return _script_for(script, [claim], claim.token, claim.old_digest, *arguments)


def _renewal_of(claims: list[Claim], milliseconds: int) -> Words:
    tokens = [each.token + OVERDUE if each.is_overdue else each.token for each in claims]
    return _script_for(scripts.RENEW, claims, milliseconds, *tokens)


def _release_of(claims: list[Claim]) -> Words:
    return _script_for(scripts.RELEASE, claims, *(each.own_token for each in claims))


def _script_for(script: str, claims: list[Claim], *arguments: bytes | str | int) -> Words:
    keys = [claimed_name(claims[0].name), *(each.name for each in claims)]
    return "EVAL", script, len(keys), *keys, *arguments


def _batched(claims: list[Claim], size: int) -> Iterator[list[Claim]]:
    return (claims[start : start + size] for start in range(0, len(claims), size))
