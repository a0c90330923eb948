"""Cuts a damaged folder back to the data before the damage. All that it cuts is kept."""

import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

from hotset.persistence.disk import AtomicFile
from hotset.persistence.folder import Chain, Folder
from hotset.persistence.frames import Contents, Purpose
from hotset.persistence.recovery import sync_sound_part
from hotset.persistence.snapshots import write_snapshot


def repair(folder: Folder, chain: Chain, path: Path) -> Path:
    """Cut the data back at `path`, the first damaged file. Return the folder of the originals."""
    kept = Path(tempfile.mkdtemp(prefix=time.strftime("damaged-%Y%m%d-%H%M%S-"), dir=folder.path))
    paths = [each for _, each in folder.files()]
    file = next((each for each in chain.files if each.path == path), None)
    if file and file.header.purpose == Purpose.SNAPSHOT:
        # Its sound part lacks some keys, as if they were evicted. The logs still apply to the rest.
        _copy(folder, file, kept)
        write_snapshot(path, map(bytes, file.payloads()), file.header, folder.disk)
        return kept
    if file:
        _copy(folder, file, kept)
    # Without its snapshot no log is of use, and an older snapshot must not come back to life.
    first = 0 if path.name.startswith("snapshot") else paths.index(path) + (1 if file else 0)
    for each in reversed(paths[first:]):
        folder.disk.rename(each, kept / each.name)
    folder.disk.sync_folder(kept)
    folder.disk.sync_folder(folder.path)
    if file:
        sync_sound_part(folder, file)
    return kept


def _copy(folder: Folder, file: Contents, target: Path) -> None:
    with (
        closing(AtomicFile(folder.disk, target / file.path.name)) as copy,
        file.path.open("rb") as source,
    ):
        shutil.copyfileobj(source, copy)
        copy.publish()
    folder.disk.sync_folder(folder.path)
