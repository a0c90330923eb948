"""Claims: which process, on any machine, has the right to load a key.

A claim is a key beside the one that is being loaded, set with NX to a random token. It expires
after `CLAIM_MS`, and a thread renews it while the loader runs. So others soon take over from a
holder that has died, and a slow holder keeps its claim.

A script stores the loader's result only if the claim still has the holder's token, and the key is
absent or still has the value that it had when the claim was taken. A delete removes the claim
first. So a load that began before a write or a delete cannot undo it.

The script uses both keys, so they must be in one slot of a cluster. The claim's name is a stored
format: processes that named it differently would each load the key.
"""

import hashlib
import os
import threading
from binascii import crc_hqx
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from hotset.caches.loading import Flight
from hotset.caches.remote.servers import Servers, Words
from hotset.errors import CacheUnavailable

CLAIM_MS = 5000
_RENEW_SECONDS = CLAIM_MS / 1000 / 4

_MARK = b"\x00hotset-lease"  # a stored format
_SUFFIX_SIZE = len(_MARK) + 2
_IF_HELD = "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end "
_RENEW = _IF_HELD + "return redis.call('PEXPIRE', KEYS[1], ARGV[2])"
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
    old_digest: str  # of the value that the load may replace


class Claims:
    """The claims that this process holds."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._held: dict[Flight, Claim] = {}
        self._lock = threading.Lock()
        self._has_thread = False
        self._has_work = threading.Event()

    def take(self, name: bytes, flight: Flight, *, force: bool) -> bool:
        """Try to claim a key, and return whether to load it.

        With `force` the answer is always True. If another process holds the claim, this load's
        result is then not stored.
        """
        claim, token = claim_name(name), os.urandom(16)
        command: Words = ("SET", claim, token, "PX", CLAIM_MS, "NX")
        is_taken, old = self._servers.run_all([command, ("GET", name)])
        if not is_taken:
            return force
        digest = "" if old is None else hashlib.sha1(old, usedforsecurity=False).hexdigest()
        with self._lock:
            self._held[flight] = Claim(claim, token, digest)
            if not self._has_thread:
                threading.Thread(
                    target=self._renew_and_release, name="hotset-claims", daemon=True
                ).start()
                self._has_thread = True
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
        elif flight in self._held:  # an event loop must not wait, so the thread releases it
            flight.is_outdated = True
            self._has_work.set()

    def _release(self, flight: Flight) -> None:
        if claim := self._held.pop(flight, None):
            with suppress(CacheUnavailable):  # it will soon expire
                self._servers.run("EVAL", _RELEASE, 1, claim.name, claim.token)

    def _renew_and_release(self) -> None:
        """The background thread, which ends when no claim is held."""
        due_at = monotonic() + _RENEW_SECONDS
        while True:
            self._has_work.wait(due_at - monotonic())
            self._has_work.clear()
            if is_due := monotonic() >= due_at:
                due_at = monotonic() + _RENEW_SECONDS
            with self._lock:
                if is_due and not self._held:
                    self._has_thread = False
                    return
            for flight, claim in self._held.copy().items():
                if flight.is_over or flight.is_outdated or flight.is_orphaned:
                    self._release(flight)
                elif is_due:
                    with suppress(CacheUnavailable):
                        self._servers.run("EVAL", _RENEW, 1, claim.name, claim.token, CLAIM_MS)
