"""Writes and reads snapshot files. It needs no store, so `Cache` can use it anywhere."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hotset.errors import DataError
from hotset.persistence.disk import Disk, FramedFile
from hotset.persistence.entries import Entry
from hotset.persistence.frames import Contents, Header, Purpose, opened
from hotset.persistence.records import pack_entry, unpack_entries

AnyPath = str | os.PathLike[str]

_FRAME_BYTES = 256 * 1024
# One long sync at the end would hold up the log's own.
_SYNC_BYTES = 32 * 1024**2
# Puts are the same in format 2, so the first release can still load what a later one saves.
_LONE = Header(Purpose.SNAPSHOT, version=1)


def write_snapshot(
    path: AnyPath,
    payloads: Iterable[bytes],
    header: Header = _LONE,
    disk: Disk | None = None,
    before_publishing: Callable[[], object] = int,
) -> int:
    """Write a snapshot and return its size. The path gets all of it, or stays as it was."""
    with closing(FramedFile(disk or Disk(), Path(path), header)) as file:
        synced = 0
        for payload in filter(None, payloads):
            file.append(payload)
            if file.size > synced + _SYNC_BYTES:
                file.disk.sync(file.descriptor)
                synced = file.size
        file.append(b"", is_last=True)
        before_publishing()
        file.publish()
        return file.size


@contextmanager
def checked_snapshot(path: AnyPath) -> Iterator[Contents]:
    with opened(Path(path)) as contents:
        if contents.header.purpose != Purpose.SNAPSHOT:
            raise DataError(f"{path} is an append log, which only a server on its folder can read")
        sum(contents.check())
        if contents.damage:
            raise contents.damage
        yield contents


def payloads_of(entries: Iterable[Entry]) -> Iterator[bytes]:
    records, size = [], 0
    for entry in entries:
        records.append(pack_entry(entry))
        if (size := size + len(records[-1])) >= _FRAME_BYTES:
            yield b"".join(records)
            records, size = [], 0
    yield b"".join(records)


def entries_in(contents: Contents) -> Iterator[Entry]:
    for payload in contents.payloads():
        yield from unpack_entries(payload)
