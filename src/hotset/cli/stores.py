"""`hotset stores`: lists this user's named stores, or destroys one."""

import argparse
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path

from hotset.caches.shared.claims import remove_claims_of_the_dead
from hotset.engine.store.named import (
    destroy_store,
    inspect_store,
    name_in,
    own_stores,
    store_folder,
    store_path,
)
from hotset.errors import HotsetError, StoreError
from hotset.text import escape_controls
from hotset.units import format_size

_HEADINGS = "NAME", "SIZE", "USED", "ENTRIES", "POLICY", "USERS", ""

File = tuple[int, int]  # a device and an inode


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.add_argument("-h", "--help", action="help", help="show this and exit")
    parser.epilog = "Stores are in /dev/shm, or in the folder that HOTSET_STORE_DIR names."
    actions = parser.add_subparsers(dest="action", metavar="[ACTION]")
    summary = "remove a store, even if it is in use"
    destroy = actions.add_parser("destroy", help=summary, description=f"{summary.capitalize()}.")
    destroy.add_argument("name", help="the store's name")
    flags = parser.parse_args(words)
    try:
        print(_destroy(flags.name) if flags.action else _listing())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StoreError(f"cannot use {error.filename or 'it'}: {error.strerror}") from None
    return 0


def _destroy(name: str) -> str:
    try:
        path = store_path(name)
    except ValueError as error:
        raise HotsetError(str(error)) from None
    remove_claims_of_the_dead(path)
    if not destroy_store(path):
        raise HotsetError(f'there is no store "{name}" at {path}')
    return f'Destroyed store "{name}".'


def _listing() -> str:
    users, rows = _users_by_file(), []
    for path in own_stores():
        with suppress(FileNotFoundError):  # it has just been destroyed
            rows.append(_row(path, users))
    if not rows:
        return f"This user has no stores in {store_folder()}."
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in [_HEADINGS, *rows])
    return "\n".join(escape_controls(os.fsencode(line)) for line in lines)


def _row(path: Path, users: Counter[File]) -> tuple[str, ...]:
    status = path.lstat()
    name, size = name_in(path), format_size(status.st_size)
    count = str(users[status.st_dev, status.st_ino])
    try:
        store = inspect_store(path)
    except StoreError as error:
        return name, size, "-", "-", "-", count, str(error)
    figures, kind = store.statistics(), store.other_namespace()
    used, entries = format_size(figures.used_bytes), f"{figures.entries:,}"
    note = f"in use in another {kind} namespace" if kind else ""
    return name, size, used, entries, store.header.policy, count, note


def _users_by_file() -> Counter[File]:
    """How many of the processes that this one can see have mapped each file as a store.

    The stores' locks would not tell, since forked workers share their parent's.
    """
    users = Counter[File]()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended, or is another user's
            lines = (process / "maps").read_bytes().splitlines()
            users.update({_file_in(line) for line in lines if b" rw-s " in line})
    return users


def _file_in(mapping: bytes) -> File:
    device, inode = mapping.split()[3:5]
    major, minor = (int(number, 16) for number in device.split(b":"))
    return os.makedev(major, minor), int(inode)
