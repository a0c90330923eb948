"""`NamedStore`: a store that is mapped from a file, of which only what it uses takes memory."""

import errno
import mmap
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from hotset.engine.named.files import name_in, status_at, unusable
from hotset.engine.store.geometry import HEADER_SIZE
from hotset.engine.store.header import Header
from hotset.engine.store.namespaces import Namespaces
from hotset.engine.store.store import Store, allocate, new_lock_bytes
from hotset.errors import StoreError
from hotset.units import format_size

# In a mutex, glibc keeps its type in these bytes, and musl keeps nothing.
_GLIBC_TYPE = slice(16, 20)


class NoSpace(StoreError):
    """The folder of stores cannot hold so much."""

    @classmethod
    def for_store(cls, path: Path, amount: str) -> Self:
        free = format_size(shutil.disk_usage(path.parent).free)
        return cls(
            f'cannot reserve {amount} for store "{name_in(path)}": {path.parent} has {free} free.\n'
            "Lower max_bytes, or in Docker raise --shm-size. A store that was removed still takes "
            "its room while any process has it open."
        )


class NamedStore(Store):
    """A store with its file.

    Attributes:
        path: Where the file was when it was opened.
        file: The file's status at that time.
        namespaces: Those of the process that opened it.
        owes_a_resize: Whether opening it gave it settings that it has yet to be fitted to.
        is_new: Whether opening it created it.
    """

    owes_a_resize = is_new = False
    _descriptor = -1

    def __new__(cls, path: Path, descriptor: int, header: Header) -> Self:
        try:
            memory = mmap.mmap(descriptor, header.geometry.size)
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
            raise StoreError(
                f"cannot map {path}, which takes {format_size(header.geometry.size)} of addresses "
                "so that it can grow. Raise the limit on them (ulimit -v), or make the store "
                "anew with a lower HOTSET_STORE_CEILING."
            ) from None
        return super().__new__(cls, memory, header)

    def __init__(self, path: Path, descriptor: int, header: Header) -> None:
        self.path, self.namespaces = path, Namespaces.of_this_process()
        self._descriptor, self.file = os.dup(descriptor), os.fstat(descriptor)

    def __del__(self, close: Any = os.close) -> None:
        if self._descriptor >= 0:
            close(self._descriptor)

    def require_room(self, size: int) -> None:
        if size > free_space(self.path):
            raise NoSpace.for_store(self.path, f"{format_size(size)} more")

    def reserve(self, addresses: range) -> None:
        try:
            allocate(self._descriptor, addresses.start, len(addresses))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.ENOMEM, errno.EDQUOT):
                raise
            raise NoSpace.for_store(self.path, format_size(self.header.max_bytes)) from None

    def _give_back(self, start: int, length: int) -> None:
        with suppress(OSError):  # the file system cannot make holes
            self.memory.madvise(mmap.MADV_REMOVE, start, length)

    def other_namespace(self) -> str | None:
        """The kind of namespace, "PID" or "time", that some user does not share with this one."""
        return self.namespaces.differing_from_users(self._descriptor)

    def retire_if_unnamed(self) -> bool:
        """Mark it as replaced if its file has lost its name. Return whether it is retired."""
        if not self.is_retired and self._has_lost_its_name():
            self.mark_replaced()
        return self.is_retired

    @property
    def fate(self) -> str:
        """What has become of a retired store, as the end of a sentence."""
        return "was destroyed" if self.is_destroyed else "had its file deleted or replaced"

    def _has_lost_its_name(self) -> bool:
        """A process may merely have lost sight of the path, as after a chroot."""
        if (found := status_at(self.path)) is not None:
            return not os.path.samestat(self.file, found)
        status = os.fstat(self._descriptor)
        return os.path.samestat(self.file, status) and status.st_nlink == 0


def free_space(path: Path) -> float:
    """For a store at this path. A tmpfs that has no limit reports a size of zero."""
    usage = shutil.disk_usage(path.parent)
    return usage.free if usage.total else float("inf")


def read_header(path: Path, descriptor: int) -> Header:
    try:
        header = Header.unpack(os.pread(descriptor, HEADER_SIZE, 0))
    except StoreError as problem:
        raise unusable(path, problem) from None
    size = os.fstat(descriptor).st_size
    if size != header.geometry.size:
        raise unusable(
            path, f"it was truncated or extended, to {size} bytes from {header.geometry.size}"
        )
    if not header.libc:  # an older hotset made it, so only its mutexes can tell
        lock = os.pread(descriptor, _GLIBC_TYPE.stop, header.geometry.shard_states)
        if any(lock[_GLIBC_TYPE]) != any(new_lock_bytes()[_GLIBC_TYPE]):
            raise unusable(path, "its locks are those of another C library")
    return header
