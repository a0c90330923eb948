"""`hotset load`: entries from a file or a live Redis, into a server or a named store.

The source first becomes a snapshot that has been checked whole, so bad input changes nothing.

- `staging`: turns any source into that snapshot.
- `from_redis`: reads the strings of a live Redis or Valkey.
- `to_server`: sends the snapshot to a server or a cluster.
"""

import argparse
import copy
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

from hotset.cli.common.client import Client
from hotset.cli.common.flags import (
    add_store_flags,
    check_store_flags,
    chosen_target,
    open_named_store,
)
from hotset.cli.common.target import Target
from hotset.cli.load.staging import staged_snapshot
from hotset.cli.load.to_server import Importer
from hotset.engine.store.store import Store
from hotset.errors import DataError
from hotset.persistence.frames import Contents
from hotset.persistence.restorer import Restorer
from hotset.persistence.store_snapshots import apply_file
from hotset.units import counted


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
        check_store_flags(parser, flags)
        server = None if flags.name else cleanup.enter_context(Client(_destination_target(flags)))
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="hotset-")))
        try:
            snapshot = staged_snapshot(flags, scratch, skipped, cleanup)
            _check_pickles(snapshot, is_allowed=flags.allow_pickle, is_for_server=not flags.name)
        except OSError as error:
            raise DataError(f"cannot use {error.filename or scratch}: {error.strerror}") from None
        except DataError as error:
            raise DataError(f"{error}. Nothing was loaded.") from None
        if server:
            stored = Importer(server, skipped).send(snapshot)
        else:
            stored = _restore(snapshot, open_named_store(flags.name, may_create=True), skipped)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
    print(f"Loaded {counted(stored, 'key')}." + (f" Skipped {reasons}." if reasons else ""))
    return 0


def _destination_target(flags: argparse.Namespace) -> Target:
    """The server to write to. Certificates that are meant for --from do not turn its TLS on."""
    own = copy.copy(flags)
    source, url = (urlsplit(each or "").scheme for each in (flags.source, flags.url))
    if source == "rediss" and not (flags.tls or url == "rediss"):
        own.cacert = own.cert = own.insecure = None
    return chosen_target(own)


def _check_pickles(snapshot: Contents, *, is_allowed: bool, is_for_server: bool) -> None:
    if snapshot.counts.pickled_keys:
        raise DataError("it is a Cache's, with keys that are neither text nor bytes")
    count = snapshot.counts.pickles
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


def _restore(snapshot: Contents, store: Store, skipped: Counter[str]) -> int:
    apply_file(restorer := Restorer(store), snapshot)
    skipped.update({"expired": restorer.expired, "too large for the cache": restorer.too_large})
    return restorer.stored
