"""Turns a file, a pipe or a live Redis into a checked snapshot, in a scratch folder."""

import argparse
import copy
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

from hotset.cli.common.client import Client
from hotset.cli.common.flags import chosen_database, chosen_target
from hotset.cli.common.target import Target
from hotset.cli.load.from_redis import read_strings
from hotset.engine.entries.kinds import Kind
from hotset.errors import DataError
from hotset.persistence.entries import Entry
from hotset.persistence.frames import MAGIC, Contents
from hotset.persistence.json_lines import read_lines
from hotset.persistence.snapshots import checked_snapshot, entries_in, payloads_of, write_snapshot

_OTHER_FILES = {
    b"REDIS0": "a Redis snapshot. Start a Redis on it, and copy that with --from",
    b"VALKEY0": "a Valkey snapshot. Start a Valkey on it, and copy that with --from",
    b"\x1f\x8b": "compressed. Pipe it through zcat",
    b"\x28\xb5\x2f\xfd": "compressed. Pipe it through zstdcat",
}


def staged_snapshot(
    flags: argparse.Namespace, scratch: Path, skipped: Counter[str], cleanup: ExitStack
) -> Contents:
    """The source as a checked snapshot, with the changes that the flags ask for."""

    def rewritten(name: str, entries: Iterator[Entry]) -> Contents:
        write_snapshot(scratch / name, payloads_of(entries))
        return cleanup.enter_context(checked_snapshot(scratch / name))

    snapshot = cleanup.enter_context(checked_snapshot(_as_snapshot_file(flags, scratch, skipped)))
    if snapshot.counts.pickles and flags.skip_pickle:
        skipped["pickled"] = snapshot.counts.pickles
        others = (each for each in entries_in(snapshot) if each.kind != Kind.PICKLE)
        snapshot = rewritten("others", others)
    if (database := chosen_database(flags)) is not None:
        snapshot = rewritten("moved", _moved(snapshot, database))
    return snapshot


def _as_snapshot_file(flags: argparse.Namespace, scratch: Path, skipped: Counter[str]) -> Path:
    staged = scratch / "snapshot"
    if flags.source:
        with Client(_source_target(flags)) as source:
            database = source.target.database if urlsplit(flags.source).path.strip("/") else None
            write_snapshot(staged, payloads_of(read_strings(source, database, skipped)))
        return staged
    path = Path(flags.file or "-")
    if path == Path("-") or not (path.is_file() or path.is_dir()):
        with ExitStack() as cleanup, (scratch / "input").open("wb") as spool:
            pipe = sys.stdin.buffer if path == Path("-") else cleanup.enter_context(path.open("rb"))
            shutil.copyfileobj(pipe, spool)
        path = scratch / "input"
    with path.open("rb") as file:
        start = file.peek(len(MAGIC))[: len(MAGIC)]
        if start == MAGIC:
            return path
        for magic, problem in _OTHER_FILES.items():
            if start.startswith(magic):
                raise DataError(f"the input is {problem}")
        write_snapshot(staged, payloads_of(read_lines(file, start)))
    return staged


def _moved(snapshot: Contents, database: int) -> Iterator[Entry]:
    seen = set()
    for entry in entries_in(snapshot):
        seen.add(entry.database)
        if len(seen) > 1:
            raise DataError(f"the keys are of several databases, which {database} would mix")
        yield entry._replace(database=database)


def _source_target(flags: argparse.Namespace) -> Target:
    """The server that --from names. It shares the destination's certificates, not its password."""
    own = copy.copy(flags)
    own.url, own.unix, own.port, own.db, own.tls = flags.source, None, None, 0, False
    if urlsplit(flags.source).scheme != "rediss":
        own.cacert = own.cert = own.insecure = None
    target = chosen_target(own)
    target.password = target.password if urlsplit(flags.source).password else None
    return target
