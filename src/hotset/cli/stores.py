"""`hotset stores`: lists this user's named stores, or resizes or destroys one."""

import argparse
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from hotset.caches.shared.claims import remove_claims_of_the_dead
from hotset.engine.named.files import name_in, own_stores, store_folder, store_path
from hotset.engine.named.opening import destroy_store, inspect_store, open_store
from hotset.engine.policies import POLICIES
from hotset.engine.resizing.live import resize
from hotset.engine.store.header import LAYOUT_VERSION
from hotset.errors import HotsetError, StoreError
from hotset.server.settings.options import OPTIONS
from hotset.text import escape_controls
from hotset.units import counted, format_size

_RESIZE = "change a store's size, entry limit or policy, even if it is in use"
_HEADINGS = "NAME", "SIZE", "USED", "ENTRIES", "POLICY", "USERS", ""

File = tuple[int, int]  # a device and an inode


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.add_argument("-h", "--help", action="help", help="show this and exit")
    parser.epilog = "Stores are in /dev/shm, or in the folder that HOTSET_STORE_DIR names."
    actions = parser.add_subparsers(dest="action", metavar="[ACTION]")
    _add_resize(actions.add_parser("resize", help=_RESIZE, description=f"{_RESIZE.capitalize()}."))
    summary = "remove a store, even if it is in use"
    destroy = actions.add_parser("destroy", help=summary, description=f"{summary.capitalize()}.")
    destroy.add_argument("name", help="the store's name")
    flags = parser.parse_args(words)
    try:
        print({None: _listing, "resize": _resize, "destroy": _destroy}[flags.action](flags))
    except BrokenPipeError:
        raise
    except ValueError as error:
        raise HotsetError(str(error)) from None
    except OSError as error:
        raise StoreError(f"cannot use {error.filename or 'it'}: {error.strerror}") from None
    return 0


def _add_resize(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", help="the store's name")
    parser.add_argument("size", nargs="?", help="its new size, such as 256MiB")
    parser.add_argument("--max-bytes", metavar="SIZE", help="another way to give the size")
    parser.add_argument("--max-entries", metavar="N", help="its new limit on entries, or off")
    parser.add_argument("--policy", choices=POLICIES, help="its new eviction policy")


def _resize(flags: argparse.Namespace) -> str:
    size = flags.size or flags.max_bytes
    given = {"max-bytes": size, "max-entries": flags.max_entries, "policy": flags.policy}
    settings = {
        OPTIONS[name].attribute: _parsed(name, text) for name, text in given.items() if text
    }
    if not settings:
        raise HotsetError("give a size, --max-entries or --policy")
    if not (path := store_path(flags.name)).exists():
        raise HotsetError(f'there is no store "{flags.name}" at {path}')
    # If nobody has it open, this may rebuild it. What is left to change is changed in place.
    store = open_store(flags.name, **settings, warn=lambda _: None)
    resize(store, lambda header: header.changed(**settings))
    header, entries = store.header, store.statistics().entries
    limit = f" of at most {header.max_entries:,}" if header.max_entries else ""
    return (
        f'Store "{flags.name}" has {format_size(header.max_bytes)} and the {header.policy} policy. '
        f"It holds {counted(entries, 'key')}{limit}."
    )


def _parsed(name: str, text: str) -> Any:
    try:
        return OPTIONS[name].format.parse(text)
    except ValueError as error:
        raise HotsetError(f"{name}: {error}") from None


def _destroy(flags: argparse.Namespace) -> str:
    path = store_path(name := flags.name)
    remove_claims_of_the_dead(path)
    if not destroy_store(path):
        raise HotsetError(f'there is no store "{name}" at {path}')
    return f'Destroyed store "{name}".'


def _listing(_: argparse.Namespace) -> str:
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
    name = name_in(path)
    count = str(users[status.st_dev, status.st_ino])
    try:
        store = inspect_store(path)
    except StoreError as error:
        return name, format_size(status.st_blocks * 512), "-", "-", "-", count, str(error)
    figures, kind = store.statistics(), store.other_namespace()
    used, entries = format_size(figures.used_bytes), f"{figures.entries:,}"
    notes = [
        store.header.max_entries and f"at most {store.header.max_entries:,} entries",
        store.header.version < LAYOUT_VERSION and f"layout {store.header.version}",
        kind and f"in use in another {kind} namespace",
    ]
    note = "; ".join(each for each in notes if each)
    return (
        name,
        format_size(store.header.max_bytes),
        used,
        entries,
        store.header.policy,
        count,
        note,
    )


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
