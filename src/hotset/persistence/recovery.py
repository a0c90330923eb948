"""Recovery: restores a folder's data into a store.

The data is the newest snapshot and the logs that go on from it. All of it is checked before
anything is changed. A torn tail on the last log is what a crash leaves, and is cut off. Any other
damage stops recovery, since going on past it could bring back a value that was later replaced.

What happens next depends on the store:

- an anonymous store is empty and has no users yet, so the files are replayed into it;
- a named store that wrote these files has outlived its server and is newer, so it is left alone;
- any other named store may have users, so it is given only each key's last value, and only of
  the keys that it lacks.

New records may go on from the old files only if the store now holds exactly what those do.
Otherwise the log is not whole, and the persistence manager begins with a snapshot.
"""

import hashlib
import logging
import os
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from hotset.engine.store.store import Store
from hotset.errors import DataError
from hotset.persistence.folder import Chain, Folder
from hotset.persistence.frames import Contents, Purpose
from hotset.persistence.log_index import LogIndex
from hotset.persistence.patches import PatchIndex
from hotset.persistence.restorer import Restorer
from hotset.persistence.store_snapshots import apply_file

log = logging.getLogger("hotset.persistence")

_CHECKING_SHARE = 0.2  # of the time, for the progress
_ENTRY_OVERHEAD = 16  # about what an entry takes in a store beyond its record


class Recovered(NamedTuple):
    generation: int  # for the next log
    is_whole: bool  # the files hold just what the store does, so that log can go on from them
    snapshot_bytes: int
    log_bytes: int


def identity(store: Store) -> bytes:
    """What files call a store. It is a digest, so that they do not give away the seed."""
    return hashlib.sha256(store.header.seed).digest()[:8]


def recover(folder: Folder, store: Store, on_progress: Callable[[float], object]) -> Recovered:
    """Restore a folder's data into a store, and leave the folder fit to be written again.

    `on_progress` is given a share of the whole, and may raise in order to give up.

    Raises:
        DataError: A file is damaged in more than its torn tail, or is from a newer hotset.
    """
    with ExitStack() as cleanup:
        chain, done = folder.open_chain(cleanup), 0.0

        def advance(size: float, share: float = 1 - _CHECKING_SHARE) -> None:
            nonlocal done
            on_progress(done := min(done + size / chain.size * share, 1))

        for size in chain.check():
            advance(size, _CHECKING_SHARE)
        if chain.damage:
            raise DataError(
                f"{chain.damage}. Nothing was changed. Restore the folder from a backup, or keep "
                f"what comes before the damage with: hotset check --repair "
                f"{shlex.quote(str(folder.path))}"
            )
        for warning in chain.warnings:
            log.warning("%s", warning)
        if identity(store) in chain.store_ids:
            log.info("the store has outlived its server, so it is newer than the disk")
            is_whole = False
        elif store.header.has_rings:
            _merge(chain, store, advance)
            is_whole = False
        else:
            is_whole = _replay(chain, store, advance) and bool(chain.files)
        _clean_up(folder, chain)
        logs = [file for file in chain.files if file.header.purpose != Purpose.SNAPSHOT]
        generations = [generation + 1 for generation, _ in folder.files("log")]
        first = max((generation for generation, _ in folder.files("snapshot")), default=1)
        log_bytes = sum(file.end for file in logs)
        snapshot_bytes = sum(file.end for file in chain.files) - log_bytes
        # A log that is written anew must not be taken for the one that its snapshot goes with.
        if chain.files and not is_whole:
            first += 1
        generation = max([first, *generations])
        return Recovered(generation, is_whole, snapshot_bytes, log_bytes)


def _replay(chain: Chain, store: Store, advance: Callable[[float], object]) -> bool:
    """Apply the snapshot and the logs to an empty store, and return whether all of it fitted."""
    postponements = sum(file.counts.postponements for file in chain.files)
    restorer = Restorer(store, patches=_patches(chain, store, advance, postponements))
    for snapshot in chain.files[:1]:
        count, header = snapshot.counts.records, store.header
        if snapshot.end + count * _ENTRY_OVERHEAD < header.max_bytes:
            restorer.expect(min(count, header.max_entries or count))
    for file in chain.files:
        apply_file(restorer, file, advance)
    restorer.expect(0)
    if dropped := store.statistics().evictions + restorer.too_large:
        log.warning("%d entries did not fit, and were dropped", dropped)
    store.reset_statistics()
    return not dropped


def _merge(chain: Chain, store: Store, advance: Callable[[float], object]) -> None:
    """Restore into a store that others may be using.

    They must never see a past state of the log, and what they have written stays.
    """
    logs = chain.files[1:]
    retimes = sum(file.counts.retimes for file in logs)
    writes = sum(file.counts.records - file.counts.patches for file in logs) - retimes
    _add_logs(index := LogIndex(store, writes, retimes), chain, advance)
    restorer = Restorer(store, replaces=False, index=index, patches=_patches(chain, store, advance))
    for file in chain.files:
        apply_file(restorer, file, advance)


def _patches(
    chain: Chain, store: Store, advance: Callable[[float], object], postponements: int = 0
) -> PatchIndex | None:
    patches = sum(file.counts.patches for file in chain.files)
    if not (patches or postponements):
        return None
    _add_logs(index := PatchIndex(store, patches, postponements), chain, advance)
    return index


def _add_logs(
    index: LogIndex | PatchIndex, chain: Chain, advance: Callable[[float], object]
) -> None:
    for file in chain.files[1:]:
        for payload in file.payloads():
            index.add(payload)
            advance(0)


def _clean_up(folder: Folder, chain: Chain) -> None:
    folder.remove_drafts()
    for path in reversed(chain.stranded):
        log.warning("dropping %s, which needs a snapshot that was never finished", path)
        folder.disk.remove(path)
    if chain.files:
        folder.remove_before(int(chain.files[0].path.stem.partition("-")[2]))
        if (last := chain.files[-1]).damage:
            cut = len(last.data) - last.end
            log.warning(
                "cutting a torn tail of %d bytes off %s at offset %d", cut, last.path, last.end
            )
        if last.header.purpose != Purpose.SNAPSHOT:
            sync_sound_part(folder, last)
    folder.disk.sync_folder(folder.path)


def sync_sound_part(folder: Folder, file: Contents) -> None:
    """Make a log's sound part all of it, and durable, before anything is built on it."""
    descriptor = os.open(file.path, os.O_WRONLY)
    try:
        if file.damage:
            folder.disk.truncate(descriptor, file.end)
        folder.disk.sync(descriptor)
    finally:
        os.close(descriptor)
