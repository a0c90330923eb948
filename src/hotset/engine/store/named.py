"""A named store: a file on tmpfs, which any process of the same user can map.

Whoever finds the name finds a whole store. A new one is built in a draft file, under an exclusive
lock on that file, and is renamed last. The same lock serializes destroying a store and taking one
over. It is the kernel's lock, so a builder that dies leaves only a draft for the next to reuse.

Every user keeps a shared lock on the store's file while it is mapped. A store that dates from
another boot, and that nobody has locked, has mutexes and monotonic times that mean nothing now. It
is taken over with new ones if it is in memory. If it is on a disk it is built anew, since its
pages were written at different moments. A store whose clock may be another time namespace's is
taken over in the same way. `namespaces` keeps the users of one store in the same namespaces.

A store that is destroyed, or whose file loses its name, is marked as retired. Its users then leave
it, and `open_successor` gives them the store that has the name.

A store may hold pickles, and its offsets are trusted. So only a regular file that belongs to this
user, and that nobody else can write, is ever mapped.
"""

import errno
import fcntl
import mmap
import os
import re
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from hotset.cgroups import warn_if_over_memory_limit
from hotset.engine.store.geometry import HEADER_SIZE
from hotset.engine.store.header import Header
from hotset.engine.store.namespaces import Namespaces
from hotset.engine.store.store import Store, new_lock_bytes
from hotset.errors import StoreError
from hotset.units import format_size

DEFAULT_BYTES = 32 * 1024**2  # Docker gives /dev/shm 64 MB

_NAME = re.compile(r"\w[\w.:@-]{0,127}", re.ASCII)
# Reserving many gigabytes takes seconds, so this is longer than the wait for a shard.
_BUILD_TIMEOUT = 60.0
_BUILD_POLL = 0.002
_SPACE_POLL = 0.02
# In a mutex, glibc keeps its type in these bytes, and musl keeps nothing.
_GLIBC_TYPE = slice(16, 20)


class NamedStore(Store):
    """A store with its file.

    Attributes:
        path: Where the file was when it was opened.
        file: The file's status at that time.
        namespaces: Those of the process that opened it.
    """

    _descriptor = -1

    def __new__(cls, path: Path, descriptor: int, header: Header) -> Self:
        return super().__new__(cls, mmap.mmap(descriptor, header.geometry.size), header)

    def __init__(self, path: Path, descriptor: int, header: Header) -> None:
        self.path, self.namespaces = path, Namespaces.of_this_process()
        self._descriptor, self.file = os.dup(descriptor), os.fstat(descriptor)

    def __del__(self, close: Any = os.close) -> None:
        if self._descriptor >= 0:
            close(self._descriptor)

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
        if (found := _status_at(self.path)) is not None:
            return not os.path.samestat(self.file, found)
        status = os.fstat(self._descriptor)
        return os.path.samestat(self.file, status) and status.st_nlink == 0


class _NoSpace(StoreError):
    """The folder of stores cannot hold a new one."""


def store_folder() -> Path:
    return Path(os.environ.get("HOTSET_STORE_DIR") or "/dev/shm").absolute()


def store_path(name: str) -> Path:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise ValueError(
            f"{name!r} cannot name a store: use up to 128 letters, digits and _ . : @ -, "
            "starting with a letter, digit or _"
        )
    return store_folder() / f"hotset-{name}.store"


def name_in(path: Path) -> str:
    return path.stem.removeprefix("hotset-")


def own_stores() -> Iterator[Path]:
    """The files of this user's stores, in order."""
    for path in sorted(store_folder().glob("hotset-*.store"), key=name_in):
        with suppress(FileNotFoundError):
            if _NAME.fullmatch(name_in(path)) and path.lstat().st_uid == os.geteuid():
                yield path


def open_store(
    name: str,
    *,
    max_bytes: int | None = None,
    max_entries: int | None = None,
    policy: str | None = None,
    shards: int | None = None,
) -> NamedStore:
    """Attach to the store of this name, or create it.

    Raises:
        ValueError: The name or a setting is invalid, or a setting differs from the store's.
        StoreError: The file cannot be made, is not this user's alone, or is not a usable store; or
            processes in another PID or time namespace have it open.
    """
    size = DEFAULT_BYTES if max_bytes is None else max_bytes
    new_header = partial(Header.new, size, max_entries, policy, shards, has_rings=True)
    store = _open(store_path(name), new_header)
    assert store
    wanted = {
        "max_bytes": max_bytes,
        "max_entries": max_entries,
        "policy": policy,
        "shards": shards,
    }
    for setting, value in wanted.items():
        actual = getattr(store.header, setting)
        if value is not None and value != actual:
            raise ValueError(
                f'store "{name}" has {setting}={_shown(setting, actual)}, not '
                f"{_shown(setting, value)}. Leave {setting} out, or remove the store: "
                f"hotset stores destroy {name}"
            )
    return store


def open_successor(path: Path, like: Header | None, wait_until: float) -> NamedStore | None:
    """Attach to whichever store is now at a retired one's path, whatever its settings are.

    If there is none, create one with the settings of `like`, or return None if that is None. The
    retired store may be keeping the room for it, so wait for room until the monotonic time given.
    """
    new_header = None
    if like:
        settings = like.max_bytes, like.max_entries, like.policy, like.shards
        new_header = partial(Header.new, *settings, has_rings=True)
    while time.monotonic() < wait_until:
        with suppress(_NoSpace):
            return _open(path, new_header)
        time.sleep(_SPACE_POLL)
    return _open(path, new_header)


def inspect_store(path: Path) -> NamedStore:
    """Map a store without becoming one of its users. Nothing may then take its locks."""
    descriptor = _open_own(path)
    try:
        return NamedStore(path, descriptor, _read_header(path, descriptor))
    finally:
        os.close(descriptor)


def destroy_store(path: Path, seed: bytes | None = None) -> bool:
    """Remove a store, and return whether there was one. Given a seed, spare any other store.

    Without a seed it also removes a file that this hotset cannot use.
    """
    if not os.path.lexists(path):
        return False
    with _locked_draft(path), suppress(FileNotFoundError):
        try:
            store = inspect_store(path)
        except StoreError:
            if path.lstat().st_uid != os.geteuid():
                raise
            if seed:
                return False
        else:
            if seed not in (None, store.header.seed):
                return False
            store.mark_destroyed()  # first, or its users would take it for merely deleted
        path.unlink()
        return True
    return False


def _open(path: Path, new_header: Callable[[], Header] | None) -> NamedStore | None:
    """Attach to a store. If there is none, create it, or return None without `new_header`."""
    what = f'store "{name_in(path)}"'
    try:
        store = _attach(path, may_take_over=False)
        if store is None and (new_header or path.exists()):
            with _locked_draft(path) as draft:
                store = _attach(path, may_take_over=True)
                if store is None and new_header:
                    header = new_header()
                    warn_if_over_memory_limit(what, header.max_bytes)  # building may be the end
                    store = _build(path, draft, header)
    except OSError as error:
        raise StoreError(f"cannot open {what} at {path}: {error.strerror}") from None
    if store:
        warn_if_over_memory_limit(what, store.header.max_bytes)
    return store


def _shown(setting: str, value: object) -> str:
    if setting == "max_bytes" and isinstance(value, int):
        return f"{value} ({format_size(value)})"
    return str(value)


def _open_own(path: Path, flags: int = 0) -> int:
    """Open a file that only this user can have written. Stores hold pickles."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | flags, 0o600)
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.EACCES) and os.path.lexists(path):
            _require_own(path, path.lstat())
        raise
    try:
        _require_own(path, os.fstat(descriptor))
    except StoreError:
        os.close(descriptor)
        raise
    return descriptor


def _require_own(path: Path, status: os.stat_result) -> None:
    if stat.S_ISLNK(status.st_mode):
        problem = "it is a symbolic link"
    elif not stat.S_ISREG(status.st_mode):
        problem = "it is not a regular file"
    elif status.st_uid != os.geteuid():
        problem = f"it belongs to another user (uid {status.st_uid})"
    elif status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        problem = "other users can write to it"
    else:
        return
    raise _unusable(path, problem)


def _unusable(path: Path, problem: object) -> StoreError:
    return StoreError(
        f"cannot use {path}: {problem}. Choose another name, or have its owner remove it: "
        f"hotset stores destroy {name_in(path)}"
    )


def _attach(path: Path, *, may_take_over: bool) -> NamedStore | None:
    """None if the store must first be built, or if attaching needs the draft's lock."""
    try:
        descriptor = _open_own(path)
    except FileNotFoundError:
        return None
    try:
        store = _lock_and_map(path, descriptor, may_take_over=may_take_over)
    finally:
        os.close(descriptor)
    if store is None or store.is_retired:
        return None
    if kind := store.other_namespace():
        del store  # and so its locks, which a traceback would keep
        if not may_take_over:
            return None  # the other may itself be about to give way
        raise StoreError(
            f'store "{name_in(path)}" is in use in another {kind} namespace, such as another '
            "container's, and sharing it would corrupt it. Put all of its users in one namespace "
            "(shareProcessNamespace in Kubernetes, --pid in Docker), give each container a store "
            "of its own name, or run `hotset serve` in one and use a RemoteCache in the others."
        )
    return store


def _lock_and_map(path: Path, descriptor: int, *, may_take_over: bool) -> NamedStore | None:
    header = _read_header(path, descriptor)
    is_stale = header.is_from_another_boot or header.may_be_on_another_clock
    if is_stale and not may_take_over:
        return None
    # Containers on one kernel can differ in their boot ids, so its users are the proof.
    takes_over = is_stale and _try_lock(descriptor, fcntl.LOCK_EX)
    if takes_over and header.is_from_another_boot and not _is_in_memory(descriptor):
        return None  # a disk holds its pages as they were at different moments
    if not takes_over and not _try_lock(descriptor, fcntl.LOCK_SH):
        if may_take_over:
            raise _unusable(path, "another program has locked it")
        return None
    header = header.for_this_clock() if takes_over else _read_header(path, descriptor)
    store = NamedStore(path, descriptor, header)
    store.namespaces.join(descriptor)
    if takes_over:
        store.take_over()
        fcntl.flock(descriptor, fcntl.LOCK_SH)
    return store


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_in_memory(descriptor: int) -> bool:
    device = os.fstat(descriptor).st_dev
    return any(
        mount.split()[2] == f"{os.major(device)}:{os.minor(device)}" and " - tmpfs " in mount
        for mount in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    )


def _read_header(path: Path, descriptor: int) -> Header:
    try:
        header = Header.unpack(os.pread(descriptor, HEADER_SIZE, 0))
    except StoreError as problem:
        raise _unusable(path, problem) from None
    size = os.fstat(descriptor).st_size
    if size != header.geometry.size:
        raise _unusable(
            path, f"it was truncated or extended, to {size} bytes from {header.geometry.size}"
        )
    if not header.libc:  # an older hotset made it, so only its mutexes can tell
        lock = os.pread(descriptor, _GLIBC_TYPE.stop, header.geometry.shard_states)
        if any(lock[_GLIBC_TYPE]) != any(new_lock_bytes()[_GLIBC_TYPE]):
            raise _unusable(path, "its locks are those of another C library")
    return header


@contextmanager
def _locked_draft(path: Path) -> Iterator[int]:
    """Lock the store's draft file, and remove it afterwards unless it was published."""
    draft = path.with_suffix(".draft")
    limit = time.monotonic() + _BUILD_TIMEOUT
    while time.monotonic() < limit:
        descriptor = _open_own(draft, os.O_CREAT)
        try:
            # The last holder may have renamed or removed the file since it was opened.
            if _try_lock(descriptor, fcntl.LOCK_EX) and is_at(os.fstat(descriptor), draft):
                try:
                    yield descriptor
                finally:
                    if is_at(os.fstat(descriptor), draft):
                        draft.unlink()
                return
        finally:
            os.close(descriptor)
        time.sleep(_BUILD_POLL)
    raise StoreError(
        f"another process has been creating {path} for {_BUILD_TIMEOUT:.0f}s; "
        "if it is stopped, resume it or end it"
    )


def is_at(file: os.stat_result, path: Path) -> bool:
    return (found := _status_at(path)) is not None and os.path.samestat(file, found)


def _status_at(path: Path) -> os.stat_result | None:
    try:
        return path.lstat()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def _build(path: Path, draft: int, header: Header) -> NamedStore:
    os.ftruncate(draft, 0)  # a builder may have died here
    os.fchmod(draft, 0o600)
    try:
        # Reserved now, because touching a page that tmpfs cannot supply is a SIGBUS.
        os.posix_fallocate(draft, 0, header.geometry.size)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise _NoSpace(
            f'cannot reserve {format_size(header.max_bytes)} for store "{name_in(path)}": '
            f"{path.parent} has {format_size(shutil.disk_usage(path.parent).free)} free.\n"
            "Lower max_bytes, or in Docker raise --shm-size."
        ) from None
    store = NamedStore(path, draft, header)
    store.format()
    store.namespaces.join(draft)
    fcntl.flock(draft, fcntl.LOCK_SH)
    path.with_suffix(".draft").rename(path)
    return store
