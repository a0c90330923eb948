"""A data folder: its lock, its files' names, and which of them make up the data.

The data is the newest snapshot, then the log of the same generation, and each later log that
goes on from the one before.
"""

import errno
import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from hotset.errors import DataError
from hotset.persistence.disk import DRAFT_SUFFIX, Disk
from hotset.persistence.frames import Contents, Damage, Purpose, opened

_NAME = re.compile(r"(snapshot|log)-(\d{6,18})\.hotset")
_DRAFT = re.compile(rf"{_NAME.pattern}\.\w+{re.escape(DRAFT_SUFFIX)}")


@dataclass
class Chain:
    files: list[Contents] = field(default_factory=list)
    stranded: list[Path] = field(default_factory=list)  # later logs whose snapshot was never done
    damage: Damage | None = None  # the first that is more than a torn tail
    store_ids: set[bytes] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)  # of faults that do not stop recovery

    @property
    def size(self) -> int:
        return sum(len(file.data) for file in self.files)

    def check(self) -> Iterator[int]:
        """Find the first damage in the files, and yield each frame's size as it is checked."""
        for file in self.files:
            yield from file.check()
            if file.damage and not (file.is_torn and file is self.files[-1]):
                self.damage = file.damage
                return


class Folder:
    def __init__(self, path: Path, disk: Disk | None = None) -> None:
        self.path, self.disk = path, disk or Disk()

    def lock(self, cleanup: ExitStack) -> None:
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        cleanup.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataError(f"another hotset is using {self.path}; stop it first") from None

    def create(self) -> None:
        missing = [path for path in (self.path, *self.path.absolute().parents) if not path.exists()]
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        for path in missing:
            self.disk.sync_folder(path.absolute().parent)

    def has_space(self, size: int) -> bool:
        try:
            return shutil.disk_usage(self.path).free >= size
        except OSError:
            return True  # writing will tell what is wrong

    def require_space(self, size: int) -> None:
        if not self.has_space(size):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def file(self, sort: str, generation: int) -> Path:
        return self.path / f"{sort}-{generation:06}.hotset"

    def files(self, sort: str | None = None) -> list[tuple[int, Path]]:
        """The files and their generations, in the order in which they are read."""
        names = ((_NAME.fullmatch(path.name), path) for path in self.path.iterdir())
        found = [(int(name[2]), path) for name, path in names if name and sort in (None, name[1])]
        return sorted(found, key=lambda each: (each[0], each[1].name.startswith("log")))

    def remove_before(self, generation: int) -> None:
        for older, path in self.files():
            if older < generation:
                self.disk.remove(path)

    def remove_all(self) -> None:
        """The snapshot goes first. So a crash leaves a folder that recovery refuses, and not one
        with values that the logs had replaced."""
        for _, path in self.files():
            self.disk.remove(path)
            self.disk.sync_folder(self.path)

    def remove_drafts(self) -> None:
        for path in self.path.iterdir():
            if _DRAFT.fullmatch(path.name):
                self.disk.remove(path)

    def open_chain(self, cleanup: ExitStack) -> Chain:
        """Open the files that make up the data. Only their headers are checked here."""
        chain, snapshots = Chain(), self.files("snapshot")
        first = snapshots[-1][0] if snapshots else 0
        logs = [(generation, path) for generation, path in self.files("log") if generation >= first]
        try:
            chain.files += [cleanup.enter_context(opened(path)) for _, path in snapshots[-1:]]
            for expected, (generation, path) in enumerate(logs, first):
                log = cleanup.enter_context(opened(path))
                chain.store_ids.add(log.header.store_id)
                is_restart = log.header.purpose == Purpose.RESTARTED_LOG
                if chain.stranded or (is_restart and generation != first):
                    chain.stranded.append(path)
                elif generation != expected or not snapshots:
                    missing = self.file("log", expected).name if snapshots else "its snapshot"
                    raise Damage(path, 0, f"{missing} is missing, which comes before it")
                elif log.header.generation != generation or log.header.purpose == Purpose.SNAPSHOT:
                    raise Damage(path, 0, "it was written under another name")
                else:
                    chain.files.append(log)
        except Damage as damage:
            chain.damage = damage
        if snapshots and not logs:
            path = self.file("log", first)
            chain.warnings.append(f"{path} is missing, so writes since the snapshot are undone")
        chain.warnings += [
            f"{path} is not used. If it is a dump, give it to hotset load"
            for path in sorted(self.path.glob("*.hotset"))
            if not _NAME.fullmatch(path.name)
        ]
        chain.store_ids |= {file.header.store_id for file in chain.files}
        return chain
