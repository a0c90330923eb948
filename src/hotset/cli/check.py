"""`hotset check`: verifies a data folder or a snapshot, and can cut damage off a folder."""

import argparse
import shlex
from contextlib import ExitStack
from pathlib import Path

from hotset.errors import DataError
from hotset.persistence.folder import Chain, Folder
from hotset.persistence.frames import Damage, opened
from hotset.persistence.repair import repair
from hotset.units import counted, format_size


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.add_argument("-h", "--help", action="help", help="show this and exit")
    parser.add_argument("path", type=Path, help="a --data-dir that no server is using, or one file")
    parser.add_argument("--repair", action="store_true", help="cut off damage, keeping a copy")
    parser.epilog = (
        "The exit status is 1 if there is damage that would stop a server from starting."
    )
    flags = parser.parse_args(words)
    try:
        if flags.path.is_dir():
            return _check_folder(Folder(flags.path), repairs=flags.repair)
        if flags.repair and flags.path.exists():
            parser.error("--repair takes a folder, since its files depend on each other")
        with opened(flags.path) as contents:
            return int(_report(Chain([contents])) is not None and not contents.is_torn)
    except OSError as error:
        raise DataError(f"cannot use {error.filename or flags.path}: {error.strerror}") from None


def _check_folder(folder: Folder, *, repairs: bool) -> int:
    with ExitStack() as lock:
        folder.lock(lock)
        if not folder.files():
            raise DataError(f"{folder.path} holds none of hotset's files")
        while True:
            with ExitStack() as cleanup:
                chain = folder.open_chain(cleanup)
                if not ((damage := _report(chain)) and repairs):
                    break
                print(f"Repaired. The originals are in {repair(folder, chain, damage.path)}")
    if chain.damage:
        print(f"To keep what comes before: hotset check --repair {shlex.quote(str(folder.path))}")
    return int(chain.damage is not None)


def _report(chain: Chain) -> Damage | None:
    """Return the first damage, even if it is only a torn tail."""
    sum(chain.check())
    for file in chain.files:
        print(
            f"{file.path.name}: {counted(file.counts.records, 'record')}, {format_size(file.end)}"
        )
        if file.damage:
            break
    for path in chain.stranded:
        print(f"{path.name}: not used, since its snapshot was never finished")
    for warning in chain.warnings:
        print(f"{warning}.")
    torn = chain.files[-1].damage if chain.files else None
    if chain.damage:
        print(f"{chain.damage}.")
    elif torn:
        print(f"{torn.path} has a torn tail from offset {torn.offset}, which a server cuts off.")
    else:
        print("The rest is sound." if chain.warnings else "All is sound.")
    return chain.damage or torn
