"""The persistence manager: restores a store from its folder, and then keeps the folder up to date.

It runs two threads. The log's thread appends changes, syncs as the fsync mode says, and moves the
reply barrier. The snapshots' thread writes a snapshot when one is asked for, when the log has grown
long, or when the log has a gap; the older files are then removed.

While the disk cannot take changes, `failure` says why, and the server refuses writes. Both threads
keep trying, and writes are taken again once the files lead from a snapshot to the present.

Commands that only remove keys still run, as the way out of a full disk, and their replies wait for
`save_removals`. That takes these steps, as far as it must:

1. It releases the reserve, so that the log has room for them. But writes from before the failure
   may be waiting too. If those would use up the room for step 2, it gives up the log instead.
2. It takes a snapshot, if what is left of the data fits, which frees the older files.
3. If even an empty store's snapshot does not fit, it removes the older files first.

Writes are refused until there has been such a snapshot, or the reserve can be taken again.
Otherwise they would use up the reserve, and the next removals would have none.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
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
from hotset.persistence.reserve import Reserve
from hotset.persistence.snapshots import write_snapshot

log = logging.getLogger("hotset.persistence")

FSYNC_MODES = ("always", "everysec", "never")

_LAG_BYTES = 32 * 1024**2  # that writers may be ahead of the log, unless each waits for its fsync
_LEAST_COMPACTED_BYTES = 64 * 1024**2  # or half of a smaller store
_MOST_RESERVED_BYTES = 16 * 1024**2  # or an eighth of a smaller store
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
        self.saved_mark = 0  # changes up to it are in the files, as safely as the fsync mode asks
        self.tried_mark = 0  # those up to it that are not have had all of `save_removals`
        self.snapshots = Snapshots(saved_at=time.time())
        self.journal_drain = JournalDrain(store)
        self._log: AppendLog | None = None
        reserved = min(_MOST_RESERVED_BYTES, store.header.max_bytes // 8)
        self._reserve = Reserve(folder.path, reserved)
        self._owes_reserve = False  # it was released for removals
        self._has_removals = threading.Event()  # that wait for `save_removals`
        self._has_removed = False  # since the disk began to fail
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
        self._reserve.take()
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

    def save_removals(self) -> None:
        """While the disk fails, try to save the changes so far. `on_progress` follows."""
        self._has_removals.set()
        self.barrier.ask()

    def interrupt(self) -> None:
        self._stopping.set()
        self._has_removals.set()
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
        self._reserve.release()
        is_safe = self._try_flush(append_log, sync=True) and append_log.is_whole
        if saves or not is_safe:
            is_safe = self._try_snapshot(append_log) or is_safe
        self._reserve.release()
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
            self.failure, self.barrier.is_closed = failure, failure is not None
            self._on_change()
            if failure:
                log.error("refusing writes: %s", failure)
            else:
                self._has_removed = False
                log.info("the disk works again, so writes are taken")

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
            if self._has_removals.is_set():
                self._save_removals(append_log)
            elif not self._try_flush(append_log, sync=is_due or self.fsync == "always"):
                self._has_removals.wait(_RETRY_SECONDS)
            elif not append_log.is_whole or self._is_overgrown():
                self._stopping.wait(_IDLE_MS / 1000)  # or those who wait would ask without pause
            if not self.snapshots.is_running and self._needs_snapshot(append_log):
                self._is_wanted.set()

    def _save_removals(self, append_log: AppendLog) -> None:
        def note_tried(_: object) -> None:
            self.tried_mark = max(self.tried_mark, mark)
            self._on_progress()

        self._has_removals.clear()
        mark = self.barrier.mark()
        if self.failure and mark > self.tried_mark and not self._stopping.is_set():
            remaining, reserved = self._store.statistics().size_bytes, self._reserve.size
            if remaining <= reserved < remaining + append_log.unwritten_bytes():
                append_log.abandon()
            self._owes_reserve |= self._reserve.release()
            self._try_flush(append_log, sync=True)
            self._has_removed = True
            self.request_snapshot().add_done_callback(note_tried)

    def _try_flush(self, append_log: AppendLog, *, sync: bool) -> bool:
        try:
            written, safe = append_log.flush(sync=sync)
        except (OSError, MemoryError) as error:
            self._set_failure(self._describe(error))
            self._on_progress()  # each time, for a reply that was being put back to wait
            return False
        mark = safe if self.fsync == "always" else written
        if append_log.is_whole:
            self.saved_mark = max(self.saved_mark, mark)
        if self.failure and append_log.is_whole and not self._is_overgrown():
            self._owes_reserve = self._owes_reserve and not self._reserve.take()
            if not self._owes_reserve:
                self._set_failure(None)
        self._open_barrier(0 if self._is_overgrown() else mark)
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
            save = self._make_room if self._has_removed and self.failure else self._try_snapshot
            is_due, is_saved = False, save(append_log)
            patience = _RETRY_SECONDS if is_saved else min(2 * patience, _LONGEST_RETRY_SECONDS)
            wait = 0 if is_saved else patience if append_log.is_whole and not self.failure else 1
            retry_at = time.monotonic() + wait
            if request:
                with self._requesting:
                    self._requests.remove(request)
                request.set_result(
                    None if is_saved else self.snapshots.failure or "it was interrupted"
                )

    def _make_room(self, append_log: AppendLog) -> bool:
        """Take a snapshot although the disk fails, and return whether it did."""
        is_empty = not self._store.statistics().entries
        could_fit = is_empty or self.folder.has_space(self._least_snapshot_size())
        if could_fit and not self._try_flush(append_log, sync=True):
            append_log.abandon()
        if self._try_snapshot(append_log):
            return True
        if not is_empty or self._stopping.is_set():
            return False
        append_log.abandon()
        with suppress(OSError):
            self.folder.remove_all()
        return self._try_snapshot(append_log)

    def _try_snapshot(self, append_log: AppendLog) -> bool:
        state, started, is_published = self.snapshots, time.monotonic(), False
        state.is_running = True
        try:
            self.folder.require_space(self._least_snapshot_size())
            header = Header(Purpose.SNAPSHOT, append_log.rotate(), identity(self._store))
            path, disk = self.folder.file("snapshot", header.generation), self.folder.disk
            state.size = write_snapshot(
                path, self._payloads(), header, disk, append_log.cover_snapshot
            )
            is_published = True
            self.saved_mark = max(self.saved_mark, append_log.rotated_at)
            # Attached processes can keep the log overgrown for ever, and replies must still go.
            self._open_barrier(append_log.rotated_at)
            self.folder.remove_before(header.generation)
            self._reserve.take()
            self._gaps_since, self._owes_reserve = None, False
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

    def _least_snapshot_size(self) -> int:
        """None is begun without so much space. One that filled the disk would stop the log too."""
        return self._store.statistics().size_bytes // 2

    def _payloads(self) -> Iterator[bytes]:
        for payload in Dumper(self._store):
            yield payload
            time.sleep(_REST_SECONDS)
            if self._stopping.is_set():
                raise _Stopped
