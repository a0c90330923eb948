"""`hotset load`: entries from a file or a live Redis, into a server or a named store.

Whatever the source, it first becomes a snapshot that has been checked whole.
"""

import argparse
import copy
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

from hotset.cli.connection import Connection
from hotset.cli.flags import (
    add_store_flags,
    chosen_database,
    chosen_target,
    named_store,
)
from hotset.cli.importer import Importer
from hotset.cli.redis_source import read_strings
from hotset.cli.target import Target
from hotset.engine.entries.kinds import Kind
from hotset.engine.store.store import Store
from hotset.errors import DataError
from hotset.persistence.entries import Entry
from hotset.persistence.frames import MAGIC, Contents
from hotset.persistence.json_lines import read_lines
from hotset.persistence.restorer import Restorer
from hotset.persistence.snapshots import checked_snapshot, entries_in, payloads_of, write_snapshot
from hotset.persistence.store_snapshots import apply_file
from hotset.units import counted

_OTHER_FILES = {
    b"REDIS0": "a Redis snapshot. Start a Redis on it, and copy that with --from",
    b"VALKEY0": "a Valkey snapshot. Start a Valkey on it, and copy that with --from",
    b"\x1f\x8b": "compressed. Pipe it through zcat",
    b"\x28\xb5\x2f\xfd": "compressed. Pipe it through zstdcat",
}


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    add_store_flags(parser)
    add = parser.add_argument
    add("file", nargs="?", help="a snapshot or JSON Lines; by default standard input")
    add("--from", dest="source", metavar="URL", help="copy the strings of this Redis or Valkey")
    pickles = parser.add_mutually_exclusive_group().add_argument
    pickles("--allow-pickle", action="store_true", help="load pickles, which run code when read")
    pickles("--skip-pickle", action="store_true", help="leave them out")
    parser.epilog = "Keys that are already there are replaced, and others stay."
    flags = parser.parse_args(words)
    if flags.source and flags.file:
        parser.error("give a file or --from, not both")
    if "://" in (flags.file or ""):
        parser.error("give a server to copy with --from")
    if not flags.source and flags.file is None and sys.stdin.isatty():
        parser.error("name a file, pipe one in, or give --from")
    skipped: Counter[str] = Counter()
    with ExitStack() as cleanup:
        store = named_store(parser, flags, may_create=True)
        destination = store or cleanup.enter_context(Connection(_destination_target(flags)))
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="hotset-")))
        try:
            snapshot = _prepared(flags, scratch, skipped, cleanup)
            _check_pickles(snapshot, is_allowed=flags.allow_pickle, is_for_server=not store)
        except OSError as error:
            raise DataError(f"cannot use {error.filename or scratch}: {error.strerror}") from None
        except DataError as error:
            raise DataError(f"{error}. Nothing was loaded.") from None
        loaded = (
            _apply(snapshot, destination, skipped)
            if isinstance(destination, Store)
            else Importer(destination, skipped).send(snapshot)
        )
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
    print(f"Loaded {counted(loaded, 'key')}." + (f" Skipped {reasons}." if reasons else ""))
    return 0


def _prepared(
    flags: argparse.Namespace, scratch: Path, skipped: Counter[str], cleanup: ExitStack
) -> Contents:
    """The source as a checked snapshot, with the changes that the flags ask for."""

    def rewritten(name: str, entries: Iterator[Entry]) -> Contents:
        write_snapshot(scratch / name, payloads_of(entries))
        return cleanup.enter_context(checked_snapshot(scratch / name))

    snapshot = cleanup.enter_context(checked_snapshot(_staged(flags, scratch, skipped)))
    if snapshot.survey.pickles and flags.skip_pickle:
        skipped["pickled"] = snapshot.survey.pickles
        others = (each for each in entries_in(snapshot) if each.kind != Kind.PICKLE)
        snapshot = rewritten("others", others)
    if (database := chosen_database(flags)) is not None:
        snapshot = rewritten("moved", _moved(snapshot, database))
    return snapshot


def _staged(flags: argparse.Namespace, scratch: Path, skipped: Counter[str]) -> Path:
    staged = scratch / "snapshot"
    if flags.source:
        with Connection(_source_target(flags)) as source:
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


def _destination_target(flags: argparse.Namespace) -> Target:
    """Certificates that are given for the source's sake do not mean that this has TLS too."""
    own = copy.copy(flags)
    source, url = (urlsplit(each or "").scheme for each in (flags.source, flags.url))
    if source == "rediss" and not (flags.tls or url == "rediss"):
        own.cacert = own.cert = own.insecure = None
    return chosen_target(own)


def _source_target(flags: argparse.Namespace) -> Target:
    """The destination's password is not sent to it. The certificates serve both."""
    own = copy.copy(flags)
    own.url, own.unix, own.port, own.db, own.tls = flags.source, None, None, 0, False
    if urlsplit(flags.source).scheme != "rediss":
        own.cacert = own.cert = own.insecure = None
    target = chosen_target(own)
    target.password = target.password if urlsplit(flags.source).password else None
    return target


def _check_pickles(snapshot: Contents, *, is_allowed: bool, is_for_server: bool) -> None:
    if snapshot.survey.pickled_keys:
        raise DataError("it is a Cache's, with keys that are neither text nor bytes")
    count = snapshot.survey.pickles
    if count and not is_allowed:
        raise DataError(
            f"{count:,} of the values are pickles, which run code when Python reads them. "
            "Give --allow-pickle if you trust the file, or --skip-pickle"
        )
    if count and is_for_server:
        raise DataError(
            "a server takes no pickles over the network. Load into its store with --name, "
            "or give --skip-pickle"
        )


def _apply(snapshot: Contents, store: Store, skipped: Counter[str]) -> int:
    apply_file(loader := Restorer(store), snapshot)
    skipped.update({"expired": loader.expired, "too large for the cache": loader.too_large})
    return loader.stored
