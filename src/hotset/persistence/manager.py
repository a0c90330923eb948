"""The persistence manager: restores a store from its folder, and then keeps the folder up to date.

It runs two threads. The log's thread appends changes, syncs as the fsync mode says, and moves the
reply barrier. The snapshots' thread writes a snapshot when one is asked for, when the log has grown
long, or when the log has a gap; the older files are then removed.

While the disk cannot take changes, `failure` says why, and the server refuses writes. Both threads
keep trying, and writes are taken again once the files lead from a snapshot to the present.
"""

import errno
import logging
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass

from hotset.engine.store.store import Store
from hotset.errors import DataError, HotsetError
from hotset.persistence.dumper import Dumper
from hotset.persistence.folder import Folder
from hotset.persistence.frames import Header, Purpose
from hotset.persistence.journal_drain import JournalDrain
from hotset.persistence.log import AppendLog, LogGap
from hotset.persistence.recovery import identity, recover
from hotset.persistence.reply_barrier import ReplyBarrier
from hotset.persistence.snapshots import write_snapshot

log = logging.getLogger("hotset.persistence")

FSYNC_MODES = ("always", "everysec", "never")

_LAG_BYTES = 32 * 1024**2  # that writers may be ahead of the log, unless each waits for its fsync
_LEAST_COMPACTED_BYTES = 64 * 1024**2  # or half of a smaller store
_MOST_LOGS = 32
_IDLE_MS = 20
_RETRY_SECONDS = 1
_LONGEST_RETRY_SECONDS = 30
# A burst of writes, or a writer's death, leaves a gap in the log that the next snapshot covers.
# Only gaps that fall within every snapshot for this long are a failure.
_GAPS_SECONDS = 5
_REST_SECONDS = 0.00005  # after each frame of a snapshot, so that requests go first


class _Stopped(Exception):
    pass


@dataclass
class Snapshots:
    is_running: bool = False
    count: int = 0
    size: int = 0
    saved_at: float = 0
    seconds: float = -1  # that the last one took
    failure: str | None = None


class PersistenceManager:
    """Calls `on_change` when `is_loading` or `failure` changes, and `on_progress` when replies
    that wait at the barrier should look again. Either may be called from any thread."""

    def __init__(
        self,
        folder: Folder,
        store: Store,
        fsync: str,
        on_change: Callable[[], None],
        on_progress: Callable[[], None],
    ) -> None:
        store.require_layout(2, "persistence")
        self.folder, self.fsync, self._store = folder, fsync, store
        self._on_change, self._on_progress = on_change, on_progress
        self.barrier = ReplyBarrier(store, 0 if fsync == "always" else _LAG_BYTES)
        self.restored = 0.0  # as a share
        self.is_loading = True
        self.failure: str | None = None  # why writes are refused
        self.snapshots = Snapshots(saved_at=time.time())
        self.journal_drain = JournalDrain(store)
        self._log: AppendLog | None = None
        self._gaps_since: float | None = None  # from when they have made every snapshot useless
        self._requests: list[Future[str | None]] = []  # the one under way, and the next
        self._requesting = threading.Lock()
        self._is_wanted = threading.Event()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    @property
    def log_size(self) -> int:
        return self._log.size if self._log else 0

    @property
    def is_saving(self) -> bool:
        return self.snapshots.is_running or bool(self._requests)

    def restore(self) -> bool:
        """Restore the store and start the threads. Return False if that was interrupted."""
        try:
            recovered = recover(self.folder, self._store, self._note_progress)
        except _Stopped:
            return False
        except OSError as error:
            raise DataError(
                f"cannot use {error.filename or self.folder.path}: {error.strerror}"
            ) from None
        self._log = AppendLog(
            self.folder, self.journal_drain.to_log, identity(self._store), recovered
        )
        self.snapshots.size = recovered.snapshot_bytes
        if not (recovered.is_whole or recovered.snapshot_bytes or self._store.statistics().entries):
            self._try_snapshot(self._log)  # it is empty, and a new folder is then sound at once
        self._start_thread("log", self._run_log, self._log)
        self._start_thread("snapshots", self._run_snapshots, self._log)
        self.restored, self.is_loading = 1, False
        self._on_change()
        return True

    def request_snapshot(self) -> Future[str | None]:
        """Ask for a snapshot that begins after now. The result is why it failed, or None."""
        with self._requesting:
            if not self._requests or self._requests[-1].running():
                self._requests.append(Future())
            self._is_wanted.set()
            return self._requests[-1]

    def interrupt(self) -> None:
        self._stopping.set()
        self._is_wanted.set()
        self.barrier.ask()

    def close(self, *, saves: bool) -> bool:
        """Stop, once nothing more is served. Return whether every write is on the disk."""
        self.interrupt()
        if not (append_log := self._log):
            return True
        for thread in self._threads:
            thread.join()
        self._stopping.clear()
        is_safe = self._try_flush(append_log, sync=True) and append_log.is_whole
        if saves or not is_safe:
            is_safe = self._try_snapshot(append_log) or is_safe
        self.journal_drain.stop()
        append_log.close()
        return is_safe

    def _note_progress(self, share: float) -> None:
        self.restored = share
        if self._stopping.is_set():
            raise _Stopped

    def _start_thread(self, name: str, target: Callable[..., None], *arguments: object) -> None:
        self._threads.append(threading.Thread(target=target, args=arguments, name=name))
        self._threads[-1].start()

    def _set_failure(self, failure: str | None) -> None:
        if failure != self.failure:
            self.failure = failure
            if failure:
                log.error("refusing writes: %s", failure)
            else:
                log.info("the disk works again, so writes are taken")
            self._on_change()

    def _describe(self, error: Exception) -> str:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        return f"cannot write to {self.folder.path}: {cause}"

    # The log

    def _run_log(self, append_log: AppendLog) -> None:
        synced_at = time.monotonic()
        while not self._stopping.is_set():
            self.barrier.wait(_IDLE_MS)
            is_due = self.fsync == "everysec" and time.monotonic() - synced_at >= 1
            synced_at = time.monotonic() if is_due else synced_at
            if not self._try_flush(append_log, sync=is_due or self.fsync == "always"):
                self._stopping.wait(_RETRY_SECONDS)
            elif not append_log.is_whole or self._is_overgrown():
                self._stopping.wait(_IDLE_MS / 1000)  # or those who wait would ask without pause
            if not self.snapshots.is_running and self._needs_snapshot(append_log):
                self._is_wanted.set()

    def _try_flush(self, append_log: AppendLog, *, sync: bool) -> bool:
        try:
            written, safe = append_log.flush(sync=sync)
        except (OSError, MemoryError) as error:
            self._set_failure(self._describe(error))
            self._on_progress()  # each time, for a reply that was being put back to wait
            return False
        if self.failure and append_log.is_whole and not self._is_overgrown():
            self._set_failure(None)
        self._open_barrier(
            0 if self._is_overgrown() else safe if self.fsync == "always" else written
        )
        return True

    def _open_barrier(self, mark: int) -> None:
        if self.barrier.reach(mark):
            self._on_progress()

    def _compaction_size(self) -> int:
        least = min(_LEAST_COMPACTED_BYTES, self._store.header.max_bytes // 2)
        return max(self.snapshots.size, least)

    def _is_overgrown(self) -> bool:
        """Writers are outrunning the snapshot that would shorten the log, and must wait for it."""
        return self.log_size > self._compaction_size() + self._store.header.max_bytes

    def _needs_snapshot(self, append_log: AppendLog) -> bool:
        return not append_log.is_whole or append_log.size > self._compaction_size()

    # Snapshots

    def _run_snapshots(self, append_log: AppendLog) -> None:
        is_due, patience = len(self.folder.files("log")) > _MOST_LOGS, _RETRY_SECONDS
        retry_at = 0.0
        while not self._stopping.is_set():
            self._is_wanted.clear()
            with self._requesting:
                if request := next(iter(self._requests), None):
                    request.set_running_or_notify_cancel()
            is_due = is_due or (self._needs_snapshot(append_log) and time.monotonic() >= retry_at)
            if not (request or is_due):
                self._is_wanted.wait(_RETRY_SECONDS)
                continue
            is_due, is_saved = False, self._try_snapshot(append_log)
            patience = _RETRY_SECONDS if is_saved else min(2 * patience, _LONGEST_RETRY_SECONDS)
            wait = 0 if is_saved else patience if append_log.is_whole and not self.failure else 1
            retry_at = time.monotonic() + wait
            if request:
                with self._requesting:
                    self._requests.remove(request)
                request.set_result(
                    None if is_saved else self.snapshots.failure or "it was interrupted"
                )

    def _try_snapshot(self, append_log: AppendLog) -> bool:
        state, started, is_published = self.snapshots, time.monotonic(), False
        state.is_running = True
        try:
            self._check_free_space()
            header = Header(Purpose.SNAPSHOT, append_log.rotate(), identity(self._store))
            path, disk = self.folder.file("snapshot", header.generation), self.folder.disk
            state.size = write_snapshot(
                path, self._payloads(), header, disk, append_log.cover_snapshot
            )
            is_published = True
            # Attached processes can keep the log overgrown for ever, and replies must still go.
            self._open_barrier(append_log.rotated_at)
            self.folder.remove_before(header.generation)
            self._gaps_since = None
            state.count, state.saved_at, state.failure = state.count + 1, time.time(), None
            state.seconds = time.monotonic() - started
            log.debug("saved %s in %.2f s", path, state.seconds)
        except _Stopped:
            pass
        except LogGap as error:
            if self._gaps_since is None:
                self._gaps_since = time.monotonic()
            elif time.monotonic() - self._gaps_since >= _GAPS_SECONDS:
                self._note_failed_snapshot(append_log, error)
        except (OSError, MemoryError, HotsetError) as error:
            self._note_failed_snapshot(append_log, error)
        append_log.end_snapshot(is_published=is_published)
        state.is_running = False
        self.barrier.ask()
        return is_published

    def _note_failed_snapshot(self, append_log: AppendLog, error: Exception) -> None:
        if self.snapshots.failure != (failure := self._describe(error)):
            log.error("a snapshot failed: %s", failure)
        self.snapshots.failure = failure
        if not append_log.is_whole or self._is_overgrown():
            self._set_failure(failure)

    def _check_free_space(self) -> None:
        """A snapshot that filled the disk would stop the log too."""
        if shutil.disk_usage(self.folder.path).free < self._store.statistics().size_bytes // 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _payloads(self) -> Iterator[bytes]:
        for payload in Dumper(self._store):
            yield payload
            time.sleep(_REST_SECONDS)
            if self._stopping.is_set():
                raise _Stopped
