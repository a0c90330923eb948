"""`disabled`, `isolated` and `advance`. `caches.isolation` says how they reach each cache."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from hotset.caches.arguments import Duration, seconds_in
from hotset.caches.backends import forget_handles_in
from hotset.caches.isolation import Block, Isolation, Undo, blocks
from hotset.caches.memoize.memoizer import Memoizer

_FOLDER_PREFIX = "hotset-isolated-"
_FOLDER_VARIABLE = "HOTSET_STORE_DIR"
_MOST_YEARS_AHEAD = 200  # a store's clock counts nanoseconds in 64 bits


def disabled() -> AbstractContextManager[None]:
    """Within a `with` block, make every memoized function just call its function.

    It applies to all threads. Calls read nothing, store nothing and count nothing. Caches that are
    used directly work as ever, and so do `invalidate` and `cache_clear`.

    Returns:
        A context manager. Blocks may be nested.
    """
    return _Context(_Disabling)


def isolated() -> AbstractContextManager[None]:
    """Within a `with` block, make every cache and memoized function of the process start empty.

    It applies to all threads, and to caches that are made in the block. A SharedCache uses a
    temporary store, and a RemoteCache a stand-in for its server. Afterwards all are as they were.

    Returns:
        A context manager. Blocks may be nested, and each starts empty.
    """
    return _Context(_TemporaryIsolation)


def advance(duration: Duration) -> None:
    """Let time pass for every cache, so that entries expire or become stale.

    It moves no other clock, and real time goes on passing as well.

    Args:
        duration: Seconds, a timedelta, or text such as "5m".

    Raises:
        RuntimeError: It was called outside `isolated()`.
        TypeError: `duration` is not a duration.
        ValueError: `duration` is negative, or takes the block over 200 years ahead.
    """
    seconds = seconds_in(duration, "duration")
    if (isolation := _innermost_isolation()) is None:
        raise RuntimeError("advance() would expire real entries; call it inside isolated()")
    if not 0 <= seconds <= _MOST_YEARS_AHEAD * 365 * 86400 - isolation.seconds_ahead:
        raise ValueError(
            f"time can only go forward, by {_MOST_YEARS_AHEAD} years in all, not by {duration!r}"
        )
    isolation.advance(seconds)


class _Context(AbstractContextManager[None]):
    """Unlike one from `contextmanager` it is no decorator, which would miss an async test."""

    def __init__(self, new_block: Callable[[], Block]) -> None:
        self._new_block = new_block
        self._entered: list[Block] = []

    def __enter__(self) -> None:
        block = self._new_block()
        block.begin()
        self._entered.append(block)

    def __exit__(self, *_: object) -> None:
        self._entered.pop().end()


class _Disabling(Block):
    def change(self, member: object) -> Undo | None:
        return member.disable() if isinstance(member, Memoizer) else None


class _TemporaryIsolation(Isolation):
    """Keeps its stores in a temporary folder, which child processes learn of by the environment.

    That is not in /dev/shm, which in a container is too small for the stores of several workers.
    A worker's folder is within its parent's, so it is removed even if the worker is killed.
    """

    def set_up(self) -> None:
        self._process, self._variable = os.getpid(), os.environ.get(_FOLDER_VARIABLE)
        self._outer = outer = _innermost_isolation()
        self.outer_folder = outer.folder if outer else Path(self._variable or "/dev/shm").absolute()
        self.real_folder = outer.real_folder if outer else self.outer_folder
        self.outer_seconds_ahead = outer.seconds_ahead if outer else 0
        is_nested = self.outer_folder.name.startswith(_FOLDER_PREFIX) and self.outer_folder.exists()
        parent = self.outer_folder if is_nested else None
        self.folder = Path(tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir=parent)).absolute()
        os.environ[_FOLDER_VARIABLE] = str(self.folder)
        _confine_stores_to(self.folder)

    def clean_up(self) -> None:
        _confine_stores_to(self._outer.folder if self._outer else None)
        if self._variable is None:
            os.environ.pop(_FOLDER_VARIABLE, None)
        else:
            os.environ[_FOLDER_VARIABLE] = self._variable
        forget_handles_in(str(self.folder))
        if os.getpid() == self._process:  # a forked child's parent still needs it
            with suppress(FileNotFoundError):
                # Renamed first, since another thread may still be creating a store in it.
                shutil.rmtree(self.folder.rename(f"{self.folder}.ended"), ignore_errors=True)


def _innermost_isolation() -> Isolation | None:
    return next((each for each in blocks[::-1] if isinstance(each, Isolation)), None)


def _confine_stores_to(folder: Path | None) -> None:
    """The environment is not enough for this process, since a test may replace it."""
    if sys.platform == "linux":
        from hotset.engine.named import files

        files.folder_for_tests = folder
