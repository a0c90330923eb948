"""A named store: a file on tmpfs, which any process of the same user can map.

Whoever finds the name finds a whole store. A new one is built in a draft file, under an exclusive
lock on that file, and is renamed last. The same lock serializes destroying a store and taking one
over. It is the kernel's lock, so a builder that dies leaves only a draft for the next to reuse.

Every user keeps a shared lock on the store's file while it is mapped. A store that dates from
another boot, and that nobody has locked, has mutexes and monotonic times that mean nothing now. It
is taken over with new ones if it is in memory. If it is on a disk it is built anew, since its
pages were written at different moments.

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
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hotset.engine.store.geometry import HEADER_SIZE
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from hotset.errors import StoreError
from hotset.units import format_size

DEFAULT_BYTES = 32 * 1024**2  # Docker gives /dev/shm 64 MB

_NAME = re.compile(r"\w[\w.:@-]{0,127}", re.ASCII)
# Reserving many gigabytes takes seconds, so this is longer than the wait for a shard.
_BUILD_TIMEOUT = 60.0
_BUILD_POLL = 0.002


def store_path(name: str) -> Path:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise ValueError(
            f"{name!r} cannot name a store: use up to 128 letters, digits and _ . : @ -, "
            "starting with a letter, digit or _"
        )
    return Path(os.environ.get("HOTSET_STORE_DIR") or "/dev/shm") / f"hotset-{name}.store"


def open_store(
    name: str,
    *,
    max_bytes: int | None = None,
    max_entries: int | None = None,
    policy: str | None = None,
    shards: int | None = None,
) -> Store:
    """Attach to the store of this name, or create it.

    Raises:
        ValueError: The name or a setting is invalid, or a setting differs from the store's.
        StoreError: The file cannot be made, is not this user's alone, or is not a usable store.
    """
    path = store_path(name)
    try:
        store = _attach(path, may_take_over=False)
        if store is None or store.is_destroyed:
            size = DEFAULT_BYTES if max_bytes is None else max_bytes
            with _locked_draft(path) as draft:
                store = _attach(path, may_take_over=True)
                if store is None or store.is_destroyed:
                    header = Header.new(size, max_entries, policy, shards, has_rings=True)
                    store = _build(name, draft, header)
    except OSError as error:
        raise StoreError(f'cannot open store "{name}" at {path}: {error.strerror}') from None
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
                f"{_shown(setting, value)}. Leave {setting} out, or remove the store: {path}"
            )
    return store


def destroy_store(path: Path, seed: bytes) -> None:
    """Remove the store that has this seed, but not a later one of the same name."""
    with _locked_draft(path):
        store = _attach(path, may_take_over=True)
        if store and store.header.seed == seed:
            store.mark_destroyed()
            path.unlink()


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
    return StoreError(f"cannot use {path}: {problem}. Choose another name, or remove the file.")


def _attach(path: Path, *, may_take_over: bool) -> Store | None:
    """None if the store must first be built, or be taken over from another boot."""
    try:
        descriptor = _open_own(path)
    except FileNotFoundError:
        return None
    try:
        header = _read_header(path, descriptor)
        if header.is_from_another_boot and not may_take_over:
            return None
        # Containers on one kernel can differ in their boot ids, so its users are the proof.
        is_orphan = header.is_from_another_boot and _try_lock(descriptor, fcntl.LOCK_EX)
        if is_orphan and not _is_in_memory(descriptor):
            return None  # a disk holds its pages as they were at different moments
        if not is_orphan and not _try_lock(descriptor, fcntl.LOCK_SH):
            if may_take_over:
                raise _unusable(path, "another program has locked it")
            return None
        header = header.for_this_boot() if is_orphan else _read_header(path, descriptor)
        store = Store(mmap.mmap(descriptor, header.geometry.size), header)
        if is_orphan:
            store.take_over()
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        return store
    finally:
        os.close(descriptor)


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
            if _try_lock(descriptor, fcntl.LOCK_EX) and _is_at(descriptor, draft):
                try:
                    yield descriptor
                finally:
                    if _is_at(descriptor, draft):
                        draft.unlink()
                return
        finally:
            os.close(descriptor)
        time.sleep(_BUILD_POLL)
    raise StoreError(
        f"another process has been creating {path} for {_BUILD_TIMEOUT:.0f}s; "
        "if it is stopped, resume it or end it"
    )


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.lstat())
    except FileNotFoundError:
        return False


def _build(name: str, draft: int, header: Header) -> Store:
    path = store_path(name)
    os.ftruncate(draft, 0)  # a builder may have died here
    os.fchmod(draft, 0o600)
    try:
        # Reserved now, because touching a page that tmpfs cannot supply is a SIGBUS.
        os.posix_fallocate(draft, 0, header.geometry.size)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise StoreError(
            f'cannot reserve {format_size(header.max_bytes)} for store "{name}": {path.parent} '
            f"has {format_size(shutil.disk_usage(path.parent).free)} free.\n"
            "Lower max_bytes, or in Docker raise --shm-size."
        ) from None
    store = Store(mmap.mmap(draft, header.geometry.size), header)
    store.format()
    fcntl.flock(draft, fcntl.LOCK_SH)
    path.with_suffix(".draft").rename(path)
    return store
