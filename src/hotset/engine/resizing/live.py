"""Changes a store's size, entry limit and policy while it is in use.

A change first puts the new settings in the header, in one atomic step. The store is then fitted to
them in steps of about a millisecond, each under the lock of the settings:

1. The limit on entries moves, by a few thousand at a time, and the policy's victims go.
2. To shrink, the contents of the pool's last page move to a lower one, for which the policy's
   victims make room, and its memory is given back. The file is never truncated, since a reader
   without a lock may follow a stale handle.
3. Each shard takes up the new policy, and the new sizes of its tables. This comes after a shrink,
   so that the policy that knows the entries guides that.
4. To grow, memory is reserved and handed to the pool. It may be what tinylfu has just given back.

A step keeps nothing outside the store: it compares the store with the header, and does the next
thing. So any process can take the next one, the latest change wins, and the sweepers finish a
change whose caller has died. A death within a step costs at most the shard that it was changing.
A step that cannot get memory puts back the last settings that the store was fitted to.

A reader without a lock that pauses just as its page is given back touches that page again, which
takes the page's memory until the next resize. That is a SIGBUS only if tmpfs has not one page left.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

from hotset.cgroups import warn_if_over_memory_limit
from hotset.engine.resizing.resizer import Resizer
from hotset.engine.store.extent import (
    range_past_history,
    ranges_of_pages,
    ranges_of_shard,
    ranges_while_in_pool,
)
from hotset.engine.store.geometry import FIRST_RESIZABLE_LAYOUT
from hotset.engine.store.header import Header
from hotset.engine.store.store import LOCK_TIMEOUT_MS, Store
from hotset.errors import LockTimeout, StoreError
from hotset.units import format_duration

Change = Callable[[Header], Header]

PAUSE_SECONDS = 0.0002  # between steps: enough for a waiter to wake and take a shard
_PAGES_PER_STEP = 1024


def resize(store: Store, change: Change) -> None:
    """Give the store the settings that `change` makes of its present ones, and fit it to them.

    Raises:
        ValueError: The new settings are not valid. Nothing was changed.
        StoreError: The store's layout is too old, or there is no memory for it to grow. Its
            settings are as they were.
        LockTimeout: A stopped process holds a part of the store. The change ends when it goes on.
    """
    for _ in resize_in_steps(store, change):
        time.sleep(PAUSE_SECONDS)


def resize_in_steps(store: Store, change: Change) -> Iterator[None]:
    """Like `resize`, for a caller with other work. The settings are in force when this returns."""
    rollbacks = Resizer(store).rollbacks
    publish(store, change)
    return _fit(store, rollbacks)


def publish(store: Store, change: Change) -> None:
    """Only put the new settings in force."""
    store.require_layout(FIRST_RESIZABLE_LAYOUT, "resizing")
    resizer, limit = Resizer(store), time.monotonic() + LOCK_TIMEOUT_MS / 1000

    def change_settings() -> Header:
        new = change(old := store.header)
        if new.max_bytes > old.max_bytes:
            store.require_room(new.max_bytes - old.max_bytes)
            warn_if_over_memory_limit("the store", new.max_bytes)
        if new != old:
            resizer.attend()
            resizer.publish(new)
        return new

    while not resizer.run_locked(change_settings):
        if time.monotonic() > limit:
            raise _held_up()
        time.sleep(PAUSE_SECONDS)


def step_if_abandoned(store: Store) -> bool:
    """Take a step of a resize whose caller has gone, and return whether it made progress."""
    if not store.is_resizing or (resizer := Resizer(store)).is_attended:
        return False
    before = resizer.steps
    resizer.run_locked(partial(_step_or_roll_back, store, resizer))
    return resizer.steps != before


def _fit(store: Store, rollbacks: int) -> Iterator[None]:
    """`rollbacks` is their count from before the change."""
    resizer, steps, limit, refusal = Resizer(store), -1, 0.0, None
    while store.is_resizing and not resizer.is_in_transaction:
        if resizer.steps != steps:
            steps, limit = resizer.steps, time.monotonic() + LOCK_TIMEOUT_MS / 1000
        resizer.attend()
        refusal = resizer.run_locked(partial(_step_or_roll_back, store, resizer)) or refusal
        if store.is_resizing and resizer.steps == steps and time.monotonic() > limit:
            raise StoreError(refusal) if refusal else _held_up()
        yield
    if resizer.rollbacks != rollbacks:
        raise StoreError(refusal or "there was no memory for the store's new settings")


def _step_or_roll_back(store: Store, resizer: Resizer) -> str | None:
    """Return the reason for a rollback."""
    try:
        if store.is_resizing:
            _step(store, resizer, store.header)
    except StoreError as error:
        resizer.roll_back()
        return str(error)
    return None


def _step(store: Store, resizer: Resizer, header: Header) -> None:
    geometry, extent = header.geometry, header.extent
    end, wanted_end = resizer.pool_end, geometry.first_pool_page + extent.pool_pages
    resizer.limit_values(extent.pool_pages)
    if not resizer.limit_entries(header.max_entries or 0):
        return
    if end > wanted_end:
        resizer.shrink_pool(max(end - _PAGES_PER_STEP, wanted_end))
        _release_pages(store, resizer.pool_end, end)
    elif (shard := resizer.unfitted_shard(header)) is not None:
        for addresses in ranges_of_shard(geometry, extent, shard):
            store.reserve(addresses)
        if resizer.fit_shard(shard, header):
            store.release(range_past_history(geometry, extent, shard))
    elif end < wanted_end:
        new_end = min(end + _PAGES_PER_STEP, wanted_end)
        for addresses in ranges_of_pages(geometry, end, new_end):
            store.reserve(addresses)
        resizer.grow_pool(new_end)
    else:  # a death, or a lack of memory, may have left some reserved
        _release_pages(store, end, geometry.page_count)
        for shard in range(header.shards):
            store.release(range_past_history(geometry, extent, shard))
        resizer.finish()


def _release_pages(store: Store, first: int, end: int) -> None:
    for addresses in ranges_while_in_pool(store.header.geometry, first, end):
        store.release(addresses)


def _held_up() -> LockTimeout:
    return LockTimeout(
        f"another process has held up the resize for {format_duration(LOCK_TIMEOUT_MS)}; "
        "if it is stopped, resume it or end it"
    )
