"""Claims: which process, on any machine, has the right to load a key.

A claim is a key beside the one that is being loaded, set with NX to a random token. It expires
after `CLAIM_MS`, and a thread renews it while the loader runs. So others soon take over from a
holder that has died, and a slow holder keeps its claim.

A script stores the loader's result only if the claim still has the holder's token, and the key is
absent or still has the value that it had when the claim was taken. A delete removes the claim
first. So a load that began before a write or a delete cannot undo it.

A holder that hangs renews its claim for ever, and marks it once its load is overdue. Another
process that sees the mark, or that has waited too long, shares the claim: it loads under the same
token. The first to end stores its result, which ends the claim. If the claim were taken away
instead, a function that is always slower than `load_timeout` might never be cached.

The script uses both keys, so they must be in one slot of a cluster. The claim's name is a stored
format: processes that named it differently would each load the key.
"""

import hashlib
import os
import threading
from binascii import crc_hqx
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic
from typing import NamedTuple

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from hotset.caches.loading import Flight
from hotset.caches.remote.servers import Servers, Words
from hotset.errors import CacheUnavailable

CLAIM_MS = 5000
_RENEW_SECONDS = CLAIM_MS / 1000 / 4
_COMMANDS_PER_TRIP = 500
_TOKEN_SIZE = 16
_OVERDUE = b"overdue"  # follows the token

_MARK = b"\x00hotset-lease"  # a stored format
_SUFFIX_SIZE = len(_MARK) + 2
_IF_HELD = """local holder = redis.call('GET', KEYS[1]) or ''
    if string.sub(holder, 1, #ARGV[1]) ~= ARGV[1] then return 0 end """
_RENEW = _IF_HELD + "return redis.call('SET', KEYS[1], ARGV[1] .. ARGV[2], 'PX', ARGV[3])"
_RELEASE = _IF_HELD + "return redis.call('DEL', KEYS[1])"
_STORE_RESULT = (
    _IF_HELD
    + """redis.call('DEL', KEYS[1])
    local old = redis.call('GET', KEYS[2])
    if old and redis.sha1hex(old) ~= ARGV[2] then return 0 end
    redis.call('SET', KEYS[2], unpack(ARGV, 3))
    return 1"""
)


def claim_name(name: bytes) -> bytes:
    """The name of a key's claim: the key, a mark, and two bytes that put it in the same slot."""
    start, slot = name + _MARK, key_slot(name)
    for crc in range(slot, 2**16, REDIS_CLUSTER_HASH_SLOTS):
        for _ in range(16):  # CRC16's steps, backwards
            crc = (crc ^ 0x11021) >> 1 if crc & 1 else crc >> 1
        candidate = start + (crc ^ crc_hqx(start, 0)).to_bytes(2)
        if key_slot(candidate) == slot:  # unless those bytes happen to close a hash tag
            break
    return candidate


def is_claim(name: bytes) -> bool:
    return name[-_SUFFIX_SIZE:-2] == _MARK


def claimed_name(name: bytes) -> bytes:
    """The key that a claim is for. Any other name is returned as it is."""
    return name[:-_SUFFIX_SIZE] if is_claim(name) else name


class Claim(NamedTuple):
    name: bytes
    token: bytes
    old_digest: str = ""  # of the value that the load may replace
    is_shared: bool = False  # it is that of an overdue load, which may yet need it


class Claims:
    """The claims that this process holds."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._held: dict[Flight, Claim] = {}
        self._to_release = SimpleQueue[Flight]()  # by the thread, since a loop must not wait
        self._lock = threading.RLock()
        self._has_thread = False

    def take(self, name: bytes, flight: Flight, *, force: bool) -> bool:
        """Try to claim a key, and return whether to load it.

        With `force` the answer is always True, and a claim that is taken is shared.
        """
        # Recorded first, so that it is released even if its reply is interrupted.
        self._held[flight] = claim = Claim(claim_name(name), os.urandom(_TOKEN_SIZE))
        command: Words = ("SET", claim.name, claim.token, "PX", CLAIM_MS, "NX")
        try:
            _, holder, old = self._servers.run_all([command, ("GET", claim.name), ("GET", name)])
        except CacheUnavailable:
            self._held.pop(flight, None)
            raise
        is_own = holder == claim.token
        if not (is_own or (holder and (force or holder[_TOKEN_SIZE:] == _OVERDUE))):
            self._held.pop(flight, None)
            return force
        digest = "" if old is None else hashlib.sha1(old, usedforsecurity=False).hexdigest()
        self._held[flight] = Claim(claim.name, holder[:_TOKEN_SIZE], digest, is_shared=not is_own)
        self._start_thread()
        if flight.is_outdated:  # as when its task was cancelled while this thread was asking
            self._release(flight)
        return True

    def fulfil(self, name: bytes, flight: Flight, *words: bytes | str | int) -> bool | None:
        """Release the claim, and SET the key unless it was written during the load.

        Return whether it was set, or None if the load held no claim.
        """
        if (claim := self._held.get(flight)) is None:
            return None
        is_set = self._servers.run(
            "EVAL", _STORE_RESULT, 2, claim.name, name, claim.token, claim.old_digest, *words
        )
        self._held.pop(flight, None)
        return bool(is_set)

    def release(self, flight: Flight) -> None:
        if flight.loop is None:
            self._release(flight)
        elif flight in self._held:
            flight.is_outdated = True
            self._start_thread()
            self._to_release.put(flight)

    def _release(self, *flights: Flight) -> None:
        """A claim is forgotten last, so that this can be repeated after an interruption."""
        claims = filter(None, map(self._held.get, flights))
        self._try_all([_release_command(each) for each in claims if not each.is_shared])
        for flight in flights:
            self._held.pop(flight, None)

    def _try_all(self, commands: list[Words]) -> None:
        with suppress(CacheUnavailable):  # their claims will soon expire
            for start in range(0, len(commands), _COMMANDS_PER_TRIP):
                self._servers.run_all(commands[start : start + _COMMANDS_PER_TRIP])

    # The background thread

    def _start_thread(self) -> None:
        with self._lock:
            if not self._has_thread:
                threading.Thread(target=self._work, name="hotset-claims", daemon=True).start()
                self._has_thread = True

    def _work(self) -> None:
        """Renew and release claims, until none is held."""
        while True:
            due_at = monotonic() + _RENEW_SECONDS
            while (seconds := due_at - monotonic()) > 0:
                self._release_queued(seconds)
            with self._lock:
                if not self._held:
                    self._has_thread = False
                    return
            self._renew()

    def _release_queued(self, timeout: float) -> None:
        flights = []
        with suppress(Empty):
            flights.append(self._to_release.get(timeout=timeout))
            while True:
                flights.append(self._to_release.get_nowait())
        self._release(*flights)

    def _renew(self) -> None:
        held = self._held.copy()
        ended = {each for each in held if each.is_over or each.is_outdated or each.is_orphaned}
        self._try_all([_renew_command(held[each], each) for each in held.keys() - ended])
        self._release(*ended)


def _renew_command(claim: Claim, flight: Flight) -> Words:
    mark = _OVERDUE if flight.overdue_at < monotonic() else b""
    return "EVAL", _RENEW, 1, claim.name, claim.token, mark, CLAIM_MS


def _release_command(claim: Claim) -> Words:
    return "EVAL", _RELEASE, 1, claim.name, claim.token
