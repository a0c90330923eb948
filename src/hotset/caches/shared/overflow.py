"""Overflow claims: those that a process takes while it already holds many.

The kernel keeps a file's byte locks in one list, and walks it for each request. A folder finds a
name in constant time. So an overflow claim is a symbolic link in a folder beside the store. Its
name is the key's hash, and its target is a random number that stands for its owner.

An owner locks the byte of that number in the store's file for as long as it has any such claim. A
link counts only while that byte is locked, so all of a process's claims still end the moment it
dies. Whoever finds no owner left removes the folder, with any links of the dead. It locks all the
owners' bytes meanwhile, so that nobody is adding a link.

A key's link is read or made only under the lock on the key's own byte, which `claims` takes.
Without that, two processes could both find the key free.
"""

# A Path for each link would cost more than its system calls.
# ruff: noqa: PTH102, PTH106, PTH108, PTH115, PTH208, PTH211

import os
import stat
from contextlib import suppress
from pathlib import Path

from hotset.caches.loading.interruptions import reraise_interruption
from hotset.engine.store.byte_locks import ByteLocks

_FIRST_OWNER, _OWNERS = 2**62, 2**56  # the keys' own bytes lie below these


class Overflow:
    """This process's overflow claims on one store. Its caller lets in one thread at a time."""

    def __init__(self, store: Path, locks: ByteLocks) -> None:
        self.held: set[int] = set()  # the keys' hashes
        self._folder, self._locks = str(store.absolute().with_suffix(".claims")), locks
        self._owner = _FIRST_OWNER + int.from_bytes(os.urandom(8)) % _OWNERS

    def is_held_elsewhere(self, key_hash: int) -> bool:
        if not self._locks.is_locked_elsewhere(_FIRST_OWNER, _OWNERS):
            return False
        try:
            owner = int(os.readlink(self._link(key_hash)))
        except (OSError, ValueError) as error:
            reraise_interruption(error)
            return False
        return self._locks.is_locked_elsewhere(owner)

    def add(self, key_hash: int) -> bool:
        """Record a claim that nobody else holds. Return False if the folder cannot be used."""
        self.held.add(key_hash)  # first, so that `discard` undoes whatever an interruption leaves
        try:
            if len(self.held) > 1 or self._join():
                self._make_link(self._link(key_hash))
                return True
        except OSError as error:
            reraise_interruption(error)
        self.discard(key_hash)
        return False

    def discard(self, key_hash: int) -> None:
        """Give up a claim, if it is one of these. It may be repeated."""
        if key_hash not in self.held:
            return
        try:
            if os.readlink(link := self._link(key_hash)) == str(self._owner):
                os.unlink(link)
        except OSError as error:
            reraise_interruption(error)
        if len(self.held) == 1:
            self.remove_unused_folder()
        self.held.remove(key_hash)

    def remove_unused_folder(self) -> None:
        """Stop being an owner, and remove the folder unless another process is one."""
        if self._locks.try_lock(_FIRST_OWNER, _OWNERS) and self._is_folder_private():
            try:
                for name in os.listdir(self._folder):
                    os.unlink(f"{self._folder}/{name}")
                os.rmdir(self._folder)
            except OSError as error:
                reraise_interruption(error)
        self._locks.unlock(_FIRST_OWNER, _OWNERS)

    def _join(self) -> bool:
        if not self._locks.try_lock(self._owner):  # the folder is being removed
            return False
        with suppress(FileExistsError):
            os.mkdir(self._folder, 0o700)
        return self._is_folder_private()

    def _is_folder_private(self) -> bool:
        """Any user may make a name in /dev/shm."""
        try:
            status = os.lstat(self._folder)
        except (FileNotFoundError, PermissionError):
            return False
        is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
        return is_own and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)

    def _make_link(self, link: str) -> None:
        try:
            os.symlink(str(self._owner), link)
        except FileExistsError:  # its owner has died
            os.unlink(link)
            os.symlink(str(self._owner), link)

    def _link(self, key_hash: int) -> str:
        return f"{self._folder}/{key_hash:x}"
