"""Claims: which process, on any machine, has the right to load a key.

A claim is a key beside the one that is being loaded, set with NX to a unique token. It expires
after a few seconds, and a thread renews it while the loader runs. So others soon take over from a
holder that has died, and a slow holder keeps its claim.

A script stores the loader's result only if the claim still has the holder's token, and the key is
absent or still has the value that it had when the claim was taken. A delete removes the claim
first. So a load that began before a write or a delete cannot undo it.

A holder that hangs renews its claim for ever, and marks it once its load is overdue. Another
process that sees the mark, or that has waited too long, shares the claim: it loads under the same
token. The first to end stores its result, which ends the claim. If the claim were taken away
instead, a function that is always slower than `load_timeout` might never be cached.

A claim that expires loses its load's result, so renewal must keep up with any number of loads. One
script renews many claims, and the scripts go in long pipelines. Every script's first key is an
entry's and not a claim's, because a proxy routes by that (see `dialects`).
"""

import hashlib
import math
import os
import queue
import threading
from asyncio import CancelledError
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from hotset.caches.loading import Flight
from hotset.caches.loading.interruptions import reraise_interruption, signal_safe
from hotset.caches.loading.patching import start_thread
from hotset.caches.remote.claim_names import claim_name, claimed_name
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
# is renewed less often.
_MS_PER_CLAIM_HELD = 1
_CLAIMS_PER_SCRIPT = 200  # which holds up the server for about a millisecond
_CLAIMS_PER_TRIP = 4000
_TOKEN_SIZE = 16
_OVERDUE = b"overdue"  # follows the token

# For each claim among its keys, it is given the value to keep, which begins with the token. Its
# first argument is the milliseconds that they are to last, or 0 to release them.
_RENEW_OR_RELEASE = f"""for i = 2, #KEYS do
    local holder = redis.call('GET', KEYS[i])
    if holder and string.sub(holder, 1, {_TOKEN_SIZE}) == string.sub(ARGV[i], 1, {_TOKEN_SIZE}) then
        if ARGV[1] == '0' then redis.call('DEL', KEYS[i])
        else redis.call('SET', KEYS[i], ARGV[i], 'PX', ARGV[1]) end
    end
end"""
# Its arguments are the token, the old value's digest, and the command that stores the result.
_STORE_RESULT = """local holder = redis.call('GET', KEYS[2]) or ''
    if string.sub(holder, 1, #ARGV[1]) ~= ARGV[1] then return 0 end
    redis.call('DEL', KEYS[2])
    local old = redis.call('GET', KEYS[1])
    if old and redis.sha1hex(old) ~= ARGV[2] then return 0 end
    redis.call(ARGV[3], KEYS[1], unpack(ARGV, 4))
    return 1"""


RunOn = Callable[[Node, Sequence[Words]], object]


class Claim(NamedTuple):
    name: bytes
    token: bytes
    old_digest: str = ""  # of the value that the load may replace
    is_shared: bool = False  # it is that of an overdue load, which may yet need it


class Claims:
    """The claims that this process holds."""

    def __init__(self, servers: Servers, turns: Turns) -> None:
        self._servers, self._turns, self._process = servers, turns, os.getpid()
        self._held: dict[Flight, Claim] = {}
        # By the thread, since a loop must not wait.
        self._to_release: queue.SimpleQueue[Flight] = queue.SimpleQueue()
        self._unconfirmed: list[Claim] = []  # which may be taken even after their release
        self._due_at: dict[Flight, float] = {}  # when each is next renewed, once it has been
        self._last_token = int.from_bytes(os.urandom(_TOKEN_SIZE))
        self._lock = signal_safe(threading.RLock())
        self._has_thread = False

    async def take(self, via: Transport, name: bytes, flight: Flight, *, force: bool) -> bool:
        """Try to claim a key, and return whether to load it.

        With `force` the answer is always True, and a claim that is taken is shared.
        """
        # Recorded first, so that it is renewed if its reply is late, and released if that is lost.
        self._held[flight] = claim = Claim(claim_name(name), self._new_token())
        self._start_thread()
        command: Words = ("SET", claim.name, claim.token, "PX", self._milliseconds(), "NX")
        try:
            _, holder, old = await via([command, ("GET", claim.name), ("GET", name)])
        except CacheUnavailable:
            self._held.pop(flight, None)
            raise
        except ValueError as error:  # the claim's name is too long, so no script may be given it
            reraise_interruption(error)
            self._held.pop(flight, None)
            raise
        except CancelledError:
            self._unconfirmed.append(claim)
            raise
        is_own = holder == claim.token
        if not (is_own or (holder and (force or holder[_TOKEN_SIZE:] == _OVERDUE))):
            self._held.pop(flight, None)
            return force
        digest = "" if old is None else hashlib.sha1(old, usedforsecurity=False).hexdigest()
        self._held[flight] = Claim(claim.name, holder[:_TOKEN_SIZE], digest, not is_own)
        self._start_thread()
        if flight.is_outdated:  # so its result will not be stored, and nobody need wait for it
            self.release(flight)
        return True

    async def fulfil(
        self, via: Transport, name: bytes, flight: Flight, data: bytes, expiry: Words
    ) -> bool | None:
        """Release the claim, and SET the key unless it was written during the load.

        Return whether it was set, or None if the load held no claim.
        """
        if (claim := self._held.get(flight)) is None:
            return None
        arguments = claim.token, claim.old_digest, set_command_for(data), data, *expiry
        is_set = await run(via, "EVAL", _STORE_RESULT, 2, name, claim.name, *arguments)
        self._held.pop(flight, None)
        return bool(is_set)

    def release(self, flight: Flight) -> None:
        if flight.loop is None:
            self._release([flight], lambda _, commands: self._turns.run_all(commands))
        elif flight in self._held:
            flight.is_outdated = True
            self._start_thread()
            self._to_release.put(flight)

    def _new_token(self) -> bytes:
        """`os.urandom` for each would drop and retake the GIL so often as to starve the thread."""
        with self._lock:
            self._last_token = token = (self._last_token + 1) % (1 << 8 * _TOKEN_SIZE)
        return token.to_bytes(_TOKEN_SIZE)

    def _milliseconds(self) -> int:
        """How long a claim lasts if it is not renewed."""
        return CLAIM_MS + _MS_PER_CLAIM_HELD * len(self._held)

    def _release(self, flights: list[Flight], run_on: RunOn) -> None:
        """A claim is forgotten last, so that this can be repeated after an interruption."""
        claims = filter(None, map(self._held.get, flights))
        self._extend([each for each in claims if not each.is_shared], 0, run_on)
        for flight in flights:
            self._held.pop(flight, None)

    def _extend(self, claims: list[Claim], milliseconds: int, run_on: RunOn) -> None:
        """Have claims last so long, if they are still held. A failed node holds up no other."""
        by_node: dict[Node, list[Claim]] = defaultdict(list)
        for claim in claims if self._servers.is_detected else ():
            by_node[self._servers.node_of(claim.name)].append(claim)
        for node, its_claims in by_node.items():
            try:
                for some in _batched(its_claims, _CLAIMS_PER_TRIP):
                    if os.getpid() == self._process:  # a greenlet survives a fork
                        groups = self._groups(some)
                        run_on(node, [_extension(each, milliseconds) for each in groups])
            except (CacheUnavailable, ValueError) as error:  # they will soon expire
                reraise_interruption(error)

    def _groups(self, claims: list[Claim]) -> Iterator[list[Claim]]:
        """Those that one script may take."""
        groups = defaultdict(list)
        for claim in claims:
            groups[self._servers.group_of(claim.name)].append(claim)
        for group in groups.values():
            yield from _batched(group, _CLAIMS_PER_SCRIPT)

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
        began_at = monotonic()
        while True:
            self._release_queued(0)
            while (seconds := began_at + _RENEW_SECONDS - monotonic()) > 0:
                self._release_queued(seconds)
            with self._lock:
                if not (self._held or self._unconfirmed):
                    self._has_thread, self._due_at = False, {}
                    return
            last_began_at, began_at = began_at, monotonic()
            self._renew()
            self._warn_if_late(monotonic() - last_began_at)

    def _release_queued(self, timeout: float) -> None:
        flights = []
        with suppress(queue.Empty):
            flights.append(self._to_release.get(timeout=timeout))
            while True:
                flights.append(self._to_release.get_nowait())
        self._release(flights, self._servers.run_on)

    def _renew(self) -> None:
        held, now = self._held.copy(), monotonic()
        ended = {each for each in held if each.is_over or each.is_outdated or each.is_orphaned}
        due_at = {each: self._due_at.get(each, now) for each in held if each not in ended}
        running = [
            Claim(claim.name, claim.token + _OVERDUE) if flight.overdue_at < now else claim
            for flight, claim in held.items()
            if due_at.get(flight, math.inf) <= now
        ]
        next_at = now + len(held) * _MS_PER_CLAIM_HELD / 1000 / 4
        self._due_at = {each: next_at if at <= now else at for each, at in due_at.items()}
        self._extend(running, self._milliseconds(), self._servers.run_on)
        self._release(list(ended), self._servers.run_on)
        unconfirmed = [self._unconfirmed.pop() for _ in range(len(self._unconfirmed))]
        self._extend(unconfirmed, 0, self._servers.run_on)

    def _warn_if_late(self, seconds: float) -> None:
        if seconds > self._milliseconds() / 1000 and self._held:
            log.warning(
                "the claims of %d loads were not renewed for %.1f s, so their results may not be "
                "stored. The process or the server is stalled or overloaded.",
                len(self._held),
                seconds,
            )


def _extension(claims: list[Claim], milliseconds: int) -> Words:
    keys = [claimed_name(claims[0].name), *(each.name for each in claims)]
    tokens = [each.token for each in claims]
    return "EVAL", _RENEW_OR_RELEASE, len(keys), *keys, milliseconds, *tokens


def _batched(claims: list[Claim], size: int) -> Iterator[list[Claim]]:
    return (claims[start : start + size] for start in range(0, len(claims), size))
