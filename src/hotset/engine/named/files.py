"""The files of named stores: their names, whom they may belong to, and the lock on a draft.

A store may hold pickles, and its offsets are trusted. So only a regular file that belongs to this
user, and that nobody else can write, is ever opened.
"""

import errno
import fcntl
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hotset.errors import StoreError

_NAME = re.compile(r"\w[\w.:@-]{0,127}", re.ASCII)
# Since its builder last touched a draft. Reserving many gigabytes takes seconds.
_BUILD_TIMEOUT = 60.0
_BUILD_POLL = 0.002

folder_for_tests: Path | None = None  # which `hotset.testing` sets


def store_folder() -> Path:
    return folder_for_tests or Path(os.environ.get("HOTSET_STORE_DIR") or "/dev/shm").absolute()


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


def open_own(path: Path, flags: int = 0) -> int:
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
    raise unusable(path, problem)


def unusable(path: Path, problem: object) -> StoreError:
    return StoreError(
        f"cannot use {path}: {problem}. Choose another name, or have its owner remove it: "
        f"hotset stores destroy {name_in(path)}"
    )


def try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_in_memory(descriptor: int) -> bool:
    device = os.fstat(descriptor).st_dev
    return any(
        mount.split()[2] == f"{os.major(device)}:{os.minor(device)}" and " - tmpfs " in mount
        for mount in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    )


@contextmanager
def locked_draft(path: Path) -> Iterator[int]:
    """Lock the store's draft file, and remove it afterwards unless it was published."""
    draft = path.with_suffix(".draft")
    limit, touched_at = time.monotonic() + _BUILD_TIMEOUT, None
    while time.monotonic() < limit:
        descriptor = open_own(draft, os.O_CREAT)
        try:
            # The last holder may have renamed or removed the file since it was opened.
            if try_lock(descriptor, fcntl.LOCK_EX) and is_at(os.fstat(descriptor), draft):
                try:
                    yield descriptor
                finally:
                    if is_at(os.fstat(descriptor), draft):
                        os.ftruncate(descriptor, 0)  # a traceback may keep it open
                        draft.unlink()
                return
            if touched_at != (touched_at := os.fstat(descriptor).st_mtime):
                limit = time.monotonic() + _BUILD_TIMEOUT
        finally:
            os.close(descriptor)
        time.sleep(_BUILD_POLL)
    raise StoreError(
        f"another process has made no progress in creating {path} for {_BUILD_TIMEOUT:.0f}s; "
        "if it is stopped, resume it or end it"
    )


def is_at(file: os.stat_result, path: Path) -> bool:
    return (found := status_at(path)) is not None and os.path.samestat(file, found)


def status_at(path: Path) -> os.stat_result | None:
    try:
        return path.lstat()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
