"""`hotset dump`: a server's or a named store's entries, as a snapshot or as JSON Lines."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, nullcontext
from itertools import islice
from pathlib import Path

from hotset.cli.common.client import Client, error_in
from hotset.cli.common.flags import add_store_flags, chosen_database, chosen_target, named_store
from hotset.cli.common.target import Target
from hotset.errors import DataError, HotsetError
from hotset.persistence.disk import AtomicFile, Disk
from hotset.persistence.dumper import Dumper
from hotset.persistence.entries import Entry
from hotset.persistence.json_lines import as_lines
from hotset.persistence.records import RecordCounts, unpack_entries
from hotset.persistence.snapshots import payloads_of, write_snapshot
from hotset.units import counted

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_LINES_AT_ONCE = 1000


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    add_store_flags(parser)
    parser.add_argument("file", nargs="?", default="-", help="by default standard output")
    parser.add_argument(
        "--format",
        choices=("snapshot", "jsonl"),
        help="by default jsonl for standard output or a name such as x.jsonl, and else snapshot",
    )
    flags = parser.parse_args(words)
    path = None if flags.file == "-" else Path(flags.file)
    is_json = (flags.format or _format_for(path)) == "jsonl"
    if not (is_json or path) and sys.stdout.isatty():
        parser.error("a snapshot is binary, so name a file for it")
    store = named_store(parser, flags)
    payloads = Dumper(store) if store else _exported(chosen_target(flags))
    if (database := chosen_database(flags)) is not None:
        entries = _entries(_counted(payloads, RecordCounts()))
        payloads = payloads_of(entry for entry in entries if entry.database == database)
    counts = RecordCounts()
    payloads = _counted(payloads, counts)
    try:
        if path and (path.is_file() or not path.exists()):
            _write(path.resolve(), payloads, is_json=is_json)
        else:
            _stream(path, payloads, is_json=is_json)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"cannot write {flags.file}: {error.strerror}") from None
    print(f"Dumped {counted(counts.records, 'key')}.", file=sys.stderr)
    return 0


def _format_for(path: Path | None) -> str:
    return "jsonl" if not path or path.suffix.lower() in _JSON_SUFFIXES else "snapshot"


def _exported(target: Target) -> Iterator[bytes]:
    """A server's entries, as the payloads of a snapshot's frames."""
    with Client(target) as server:
        (reply,) = server.pipeline([[b"EXPORT"]])
        if error_in(reply).startswith(b"ERR unknown command"):
            raise HotsetError(f"{target} is not hotset. To copy a Redis, use hotset load --from.")
        while server.checked(reply) is not None:
            yield reply
            reply = server.call(b"EXPORT", b"NEXT")


def _counted(payloads: Iterator[bytes], counts: RecordCounts) -> Iterator[bytes]:
    """Pass payloads on, checking and counting their records."""
    for payload in payloads:
        if not counts.add(payload):
            raise DataError("the server's records are of a newer hotset than this one")
        yield payload


def _entries(payloads: Iterator[bytes]) -> Iterator[Entry]:
    return (entry for payload in payloads for entry in unpack_entries(payload))


def _lines(payloads: Iterator[bytes]) -> Iterator[bytes]:
    lines = as_lines(_entries(payloads))
    return iter(lambda: b"".join(islice(lines, _LINES_AT_ONCE)), b"")


def _write(path: Path, payloads: Iterator[bytes], *, is_json: bool) -> None:
    if not is_json:
        write_snapshot(path, payloads)
        return
    with closing(AtomicFile(Disk(), path)) as file:
        for text in _lines(payloads):
            file.write(text)
        file.publish()


def _stream(path: Path | None, payloads: Iterator[bytes], *, is_json: bool) -> None:
    """Write to standard output, a device or a pipe, none of which can be replaced atomically."""
    with path.open("wb") if path else nullcontext(sys.stdout.buffer) as output:
        if is_json:
            output.writelines(_lines(payloads))
        else:
            with tempfile.TemporaryDirectory() as folder:
                write_snapshot(whole := Path(folder, "snapshot"), payloads)
                with whole.open("rb") as file:
                    shutil.copyfileobj(file, output)
        output.flush()
