"""Which machine is loading which key.

A lease is a key beside the one that is being loaded. It is short, and renewed while the loader
runs, so others soon take over from a holder that has died. Deleting it outdates the load.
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

LEASE_MS = 5000
_RENEW_SECONDS = LEASE_MS / 1000 / 4

_MARK = b"\x00hotset-lease"
_SUFFIX_SIZE = len(_MARK) + 2
_IF_HELD = "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end "
_RENEW = _IF_HELD + "return redis.call('PEXPIRE', KEYS[1], ARGV[2])"
_RELEASE = _IF_HELD + "return redis.call('DEL', KEYS[1])"
_FULFIL = (
    _IF_HELD
    + """redis.call('DEL', KEYS[1])
    local old = redis.call('GET', KEYS[2])
    if old and redis.sha1hex(old) ~= ARGV[2] then return 0 end
    redis.call('SET', KEYS[2], unpack(ARGV, 3))
    return 1"""
)


def lease_name(name: bytes) -> bytes:
    """It begins as the name does, and its last two bytes put it in the same slot of a cluster."""
    start, slot = name + _MARK, key_slot(name)
    for crc in range(slot, 2**16, REDIS_CLUSTER_HASH_SLOTS):
        for _ in range(16):  # CRC16's steps, backwards
            crc = (crc ^ 0x11021) >> 1 if crc & 1 else crc >> 1
        candidate = start + (crc ^ crc_hqx(start, 0)).to_bytes(2)
        if key_slot(candidate) == slot:  # unless those bytes happen to close a hash tag
            break
    return candidate


def is_lease(name: bytes) -> bool:
    return name[-_SUFFIX_SIZE:-2] == _MARK


def leased_name(name: bytes) -> bytes:
    return name[:-_SUFFIX_SIZE] if is_lease(name) else name


class Lease(NamedTuple):
    name: bytes
    token: bytes
    old_digest: str  # of the value that the load may replace


class Leases:
    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._held: dict[Flight, Lease] = {}
        self._lock = threading.Lock()
        self._is_tended = False
        self._has_work = threading.Event()

    def take(self, name: bytes, flight: Flight, *, force: bool) -> bool:
        """Whether to load. A load by force is not stored, since the holder is alive and first."""
        lease, token = lease_name(name), os.urandom(16)
        claim: Words = ("SET", lease, token, "PX", LEASE_MS, "NX")
        is_taken, old = self._servers.run_all([claim, ("GET", name)])
        if not is_taken:
            return force
        digest = "" if old is None else hashlib.sha1(old, usedforsecurity=False).hexdigest()
        with self._lock:
            self._held[flight] = Lease(lease, token, digest)
            if not self._is_tended:
                threading.Thread(target=self._tend, name="hotset-leases", daemon=True).start()
                self._is_tended = True
        return True

    def fulfil(self, name: bytes, flight: Flight, *words: bytes | str | int) -> bool | None:
        """SET the key unless a write has overtaken the load. None if it has no lease."""
        if (lease := self._held.get(flight)) is None:
            return None
        is_set = self._servers.run(
            "EVAL", _FULFIL, 2, lease.name, name, lease.token, lease.old_digest, *words
        )
        self._held.pop(flight, None)
        return bool(is_set)

    def release(self, flight: Flight) -> None:
        if flight.loop is None:
            self._release(flight)
        elif flight in self._held:  # an event loop must not wait
            flight.is_outdated = True
            self._has_work.set()

    def _release(self, flight: Flight) -> None:
        if lease := self._held.pop(flight, None):
            with suppress(CacheUnavailable):  # it will soon expire
                self._servers.run("EVAL", _RELEASE, 1, lease.name, lease.token)

    def _tend(self) -> None:
        due_at = monotonic() + _RENEW_SECONDS
        while True:
            self._has_work.wait(due_at - monotonic())
            self._has_work.clear()
            if is_due := monotonic() >= due_at:
                due_at = monotonic() + _RENEW_SECONDS
            with self._lock:
                if is_due and not self._held:
                    self._is_tended = False
                    return
            for flight, lease in self._held.copy().items():
                if flight.is_over or flight.is_outdated or flight.is_orphaned:
                    self._release(flight)
                elif is_due:
                    with suppress(CacheUnavailable):
                        self._servers.run("EVAL", _RENEW, 1, lease.name, lease.token, LEASE_MS)
