"""Attaches to a named store, creates it or destroys it.

Whoever finds the name finds a whole store. A new one is built in a draft file, under an exclusive
lock on that file, and is renamed last. The same lock serializes destroying a store and taking one
over. It is the kernel's lock, so a builder that dies leaves only a draft for the next to reuse.

Every user keeps a shared lock on the store's file while it is mapped. A store that dates from
another boot, and that nobody has locked, has mutexes and monotonic times that mean nothing now. It
is taken over with new ones if it is in memory. If it is on a disk it is built anew, since its
pages were written at different moments. A store whose clock may be another time namespace's is
taken over in the same way. `namespaces` keeps the users of one store in the same namespaces.

A store that is destroyed, or whose file loses its name, is marked as retired. Its users then leave
it, and `open_successor` gives them the store that has the name.

A caller that finds nobody else using the store gives it the settings that it wants, and the newest
layout. Any other caller can only make it larger: see `wanted`.
"""

import fcntl
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hotset.cgroups import warn_if_over_memory_limit
from hotset.engine.named.building import build, rebuild
from hotset.engine.named.files import (
    is_in_memory,
    locked_draft,
    name_in,
    open_own,
    store_path,
    try_lock,
    unusable,
)
from hotset.engine.named.store import NamedStore, NoSpace, read_header
from hotset.engine.named.wanted import Wanted, chosen_layout
from hotset.engine.resizing.live import publish, resize
from hotset.engine.store.geometry import FIRST_RESIZABLE_LAYOUT
from hotset.engine.store.header import Header
from hotset.errors import HotsetError, StoreError

log = logging.getLogger("hotset")

# A retired store keeps its memory until all of its users have let go, which takes them less.
RELEASE_SECONDS = 1.0
_SPACE_POLL = 0.02


def open_store(
    name: str,
    *,
    max_bytes: int | None = None,
    max_entries: int | None = None,
    policy: str | None = None,
    shards: int | None = None,
    upgrades: bool = True,
    warn: Callable[[str], None] = log.warning,
) -> NamedStore:
    """Attach to the store of this name, or create it. `warn` hears of settings that it lacks.

    Raises:
        ValueError: The name or a setting is invalid.
        StoreError: The file cannot be made, is not this user's alone, or is not a usable store; or
            processes in another PID or time namespace have it open.
    """
    layout = chosen_layout() if upgrades else None
    path, wanted = store_path(name), Wanted(max_bytes, max_entries, policy, shards, layout)
    wanted.check()
    store = _open(path, wanted, wanted.new_header)
    assert store
    refusal = _grow(store, wanted)
    if differences := wanted.describe_differences(store.header):
        warn(f'store "{name}" has {differences}. {refusal or _in_use(name, wanted, store.header)}')
    return store


def _grow(store: NamedStore, wanted: Wanted) -> str | None:
    """Return the reason if it could not be done."""
    try:
        if wanted.differences(store.header):
            store.require_layout(FIRST_RESIZABLE_LAYOUT, "resizing")
        if store.owes_a_resize or wanted.grown(store.header) != store.header:
            resize(store, wanted.grown)
    except (HotsetError, ValueError) as error:
        return f"It was not changed: {error}"
    return None


def _in_use(name: str, wanted: Wanted, header: Header) -> str:
    command = wanted.command_for(name, header)
    return (
        "Other processes have it open, so it can only grow. The rest applies when it is next "
        f"opened while nobody else has it open{f', or at once by: {command}' if command else '.'}"
    )


def open_successor(path: Path, like: Header | None, wait_until: float) -> NamedStore | None:
    """Attach to whichever store is now at a retired one's path, whatever its settings are.

    If there is none, create one with the settings of `like`, or return None if that is None. The
    retired store may be keeping the room for it, so wait for room until the monotonic time given.
    """
    new_header = None
    if like:
        new_header = Wanted(like.max_bytes, like.max_entries, like.policy, like.shards).new_header
    while time.monotonic() < wait_until:
        with suppress(NoSpace):
            return _open(path, Wanted(), new_header)
        time.sleep(_SPACE_POLL)
    return _open(path, Wanted(), new_header)


def inspect_store(path: Path) -> NamedStore:
    """Map a store without becoming one of its users. Nothing may then take its locks."""
    descriptor = open_own(path)
    try:
        return NamedStore(path, descriptor, read_header(path, descriptor))
    finally:
        os.close(descriptor)


def destroy_store(path: Path, seed: bytes | None = None) -> bool:
    """Remove a store, and return whether there was one. Given a seed, spare any other store.

    Without a seed it also removes a file that this hotset cannot use.
    """
    if not os.path.lexists(path):
        return False
    with locked_draft(path), suppress(FileNotFoundError):
        try:
            store = inspect_store(path)
        except StoreError:
            if path.lstat().st_uid != os.geteuid():
                raise
            if seed:
                return False
        else:
            if seed not in (None, store.header.seed):
                return False
            store.mark_destroyed()  # first, or its users would take it for merely deleted
        path.unlink()
        return True
    return False


def _open(path: Path, wanted: Wanted, new_header: Callable[[], Header] | None) -> NamedStore | None:
    """Attach to a store. If there is none, create it, or return None without `new_header`."""
    what = f'store "{name_in(path)}"'
    try:
        store = _attach(path, wanted, draft=None)
        if store is None and (new_header or path.exists()):
            with locked_draft(path) as draft:
                store = _attach(path, wanted, draft)
                if store is None and new_header:
                    store = build(path, draft, new_header())
                    store.is_new = True
                    return store
    except OSError as error:
        raise StoreError(f"cannot open {what} at {path}: {error.strerror}") from None
    if store:
        warn_if_over_memory_limit(what, store.header.max_bytes)
    return store


def _attach(path: Path, wanted: Wanted, draft: int | None) -> NamedStore | None:
    """None if the store must first be built, or if attaching needs the draft and its lock."""
    try:
        descriptor = open_own(path)
    except FileNotFoundError:
        return None
    try:
        store = _lock_and_map(path, descriptor, wanted, draft)
    finally:
        os.close(descriptor)
    if store is None or store.is_retired:
        return None
    if kind := store.other_namespace():
        del store  # and so its locks, which a traceback would keep
        if draft is None:
            return None  # the other may itself be about to give way
        raise StoreError(
            f'store "{name_in(path)}" is in use in another {kind} namespace, such as another '
            "container's, and sharing it would corrupt it. Put all of its users in one namespace "
            "(shareProcessNamespace in Kubernetes, --pid in Docker), give each container a store "
            "of its own name, or run `hotset serve` in one and use a RemoteCache in the others."
        )
    return store


def _lock_and_map(
    path: Path, descriptor: int, wanted: Wanted, draft: int | None
) -> NamedStore | None:
    header = read_header(path, descriptor)
    # Decided before any lock is taken, or workers that start together would each see the others.
    if _is_stale(header) or wanted.is_news_to(header):
        if draft is None:
            return None
        # Containers on one kernel can differ in their boot ids, so its users are the proof.
        if try_lock(descriptor, fcntl.LOCK_EX):
            try:
                return _take_over(path, descriptor, wanted, draft)
            finally:  # a traceback may keep the file open
                fcntl.flock(descriptor, fcntl.LOCK_SH)
    if not try_lock(descriptor, fcntl.LOCK_SH):
        if draft is None:
            return None
        raise unusable(path, "another program has locked it")
    store = NamedStore(path, descriptor, read_header(path, descriptor))
    store.namespaces.join(descriptor)
    return store


def _is_stale(header: Header) -> bool:
    return header.is_from_another_boot or header.may_be_on_another_clock


def _take_over(path: Path, descriptor: int, wanted: Wanted, draft: int) -> NamedStore | None:
    """Of a store that nobody else has open."""
    header = read_header(path, descriptor)
    if header.is_from_another_boot and not is_in_memory(descriptor):
        return None  # a disk holds its pages as they were at different moments
    store = NamedStore(path, descriptor, header.for_this_clock() if _is_stale(header) else header)
    if store.is_retired:
        return None
    store.namespaces.join(descriptor)
    if _is_stale(header):
        store.take_over()
    return _change_unused(store, wanted, draft) if wanted.is_news_to(header) else store


def _change_unused(store: NamedStore, wanted: Wanted, draft: int) -> NamedStore:
    """What cannot be changed stays as it is, and the caller is told what still differs."""
    try:
        # A builder that died may have been killed for taking too long, and so would this one be.
        if wanted.needs_copy_of(store.header) and not os.fstat(draft).st_size:
            return rebuild(store, draft, wanted.header_for_copy_of(store.header))
    except (StoreError, ValueError) as error:
        if store.is_retired:
            raise
        log.warning('cannot rebuild store "%s": %s', name_in(store.path), error)
    with suppress(StoreError, ValueError):
        publish(store, wanted.changed_in_place)
        store.owes_a_resize = True  # which need not keep the others waiting for the draft
    return store
