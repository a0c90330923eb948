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

from hotset.cli.pipeline import Pipeline
from hotset.cli.redis_source import read_strings
from hotset.cli.target import Target, add_store_flags, named_store
from hotset.cli.wire import Error
from hotset.engine.kinds import Kind
from hotset.engine.store import Store
from hotset.errors import DataError
from hotset.persistence.entries import Entry
from hotset.persistence.frames import MAGIC, Contents
from hotset.persistence.json_lines import read_lines
from hotset.persistence.loader import Loader
from hotset.persistence.snapshots import checked_snapshot, entries_in, payloads_of, write_snapshot
from hotset.persistence.stores import apply_file
from hotset.units import counted

_OTHER_FILES = {
    b"REDIS0": "a Redis snapshot. Start a Redis on it, and copy that with --from",
    b"VALKEY0": "a Valkey snapshot. Start a Valkey on it, and copy that with --from",
    b"\x1f\x8b": "compressed. Pipe it through zcat",
    b"\x28\xb5\x2f\xfd": "compressed. Pipe it through zstdcat",
}
_BYTES_AT_ONCE = 256 * 1024
_BYTES_PER_COMMAND = 100
_MOST_SORTED_BYTES = 256 * 1024**2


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
    if not flags.source and flags.file is None and sys.stdin.isatty():
        parser.error("name a file, pipe one in, or give --from")
    skipped: Counter[str] = Counter()
    with ExitStack() as cleanup:
        store = named_store(parser, flags, may_create=True)
        destination = store or cleanup.enter_context(Pipeline(Target.from_flags(flags)))
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="hotset-")))
        try:
            snapshot = cleanup.enter_context(checked_snapshot(_staged(flags, scratch, skipped)))
            if snapshot.survey.pickles and flags.skip_pickle:
                skipped["pickled"] = snapshot.survey.pickles
                others = (each for each in entries_in(snapshot) if each.kind != Kind.PICKLE)
                write_snapshot(scratch / "others", payloads_of(others))
                snapshot = cleanup.enter_context(checked_snapshot(scratch / "others"))
            _check_pickles(snapshot, is_allowed=flags.allow_pickle, is_for_server=not store)
        except OSError as error:
            raise DataError(f"cannot use {error.filename or scratch}: {error.strerror}") from None
        except DataError as error:
            raise DataError(f"{error}. Nothing was loaded.") from None
        loaded = (
            _apply(snapshot, destination, skipped)
            if isinstance(destination, Store)
            else _send(snapshot, destination, skipped)
        )
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
    print(
        f"Loaded {counted(loaded, 'key')}.",
        *[f"Skipped {reasons}."] * bool(reasons),
    )
    return 0


def _staged(flags: argparse.Namespace, scratch: Path, skipped: Counter[str]) -> Path:
    staged = scratch / "snapshot"
    if flags.source:
        with Pipeline(_source_target(flags)) as source:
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


def _source_target(flags: argparse.Namespace) -> Target:
    """The destination's password is not sent to it. The certificates serve both."""
    own = copy.copy(flags)
    own.url, own.unix, own.port, own.db, own.tls = flags.source, None, None, 0, False
    if urlsplit(flags.source).scheme != "rediss":
        own.cacert = own.cert = own.insecure = None
    target = Target.from_flags(own)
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
    apply_file(loader := Loader(store), snapshot)
    skipped.update({"expired": loader.expired, "too large for the cache": loader.too_large})
    return loader.stored


def _send(snapshot: Contents, server: Pipeline, skipped: Counter[str]) -> int:
    names = server.ask(b"CONFIG", b"GET", b"max-key-size", b"max-value-size")
    if len(limits := dict(zip(names[::2], map(int, names[1::2]), strict=True))) < 2:
        raise DataError(f"{server.target} is not hotset. Nothing was loaded.")
    commands, size, loaded, database = [], 0, 0, None
    for entry in _coldest_first(snapshot):
        value = entry.plain_value()
        if entry.has_expired():
            skipped["expired"] += 1
        elif len(entry.key) > limits[b"max-key-size"] or len(value) > limits[b"max-value-size"]:
            skipped["too large for the cache"] += 1
        else:
            if entry.database != database:
                commands.append([b"SELECT", b"%d" % (database := entry.database)])
            numbers = b"%d" % entry.client_flags, b"%d" % (entry.deadline or 0)
            commands.append([b"IMPORT", entry.key, value, Kind(entry.kind).name.encode(), *numbers])
            size += len(entry.key) + len(value) + _BYTES_PER_COMMAND
        if size > _BYTES_AT_ONCE:
            loaded += _import(server, commands, skipped)
            commands, size = [], 0
    return loaded + _import(server, commands, skipped)


def _import(server: Pipeline, commands: list[list[bytes]], skipped: Counter[str]) -> int:
    loaded = 0
    for command, reply in zip(commands, server.send(commands), strict=True):
        if isinstance(reply, Error) and reply.startswith(b"OOM"):
            skipped["too large for the cache"] += 1
        else:
            loaded += bool(server.checked(reply)) and command[0] == b"IMPORT"
    return loaded


def _coldest_first(snapshot: Contents) -> Iterator[Entry]:
    """A large one is read several times, each for some of the ranks."""
    passes = min(snapshot.end // _MOST_SORTED_BYTES + 1, 16)
    if passes == 1:
        yield from sorted(entries_in(snapshot), key=lambda entry: entry.rank)
        return
    for tier in range(passes):
        yield from (each for each in entries_in(snapshot) if each.rank * passes // 256 == tier)
