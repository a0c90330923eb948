"""The caches and memoized functions of this process, and the blocks of tests that change them.

No hit asks whether a test is running. Instead each object registers here when it is made, and a
block changes the objects themselves: those that exist when it begins, and then each new one. Every
change gives a function that undoes it, which the block calls when it ends.

An object that is made within several blocks is changed by each, the outermost first, just as if it
had existed before them. So it comes out of them in a proper state too, which matters for a module
that is first imported by a test.

Changes must be undone in the reverse of their order. Blocks in different threads or tasks may end
in any order, so one that ends early stays in force until all that began within it have ended.

Nothing here keeps an object alive.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol
from weakref import ref

from hotset.caches.loading.patching import real_lock

if TYPE_CHECKING:  # slow to import
    from pathlib import Path

Undo = Callable[[Any], None]  # is given the object, so that it need not refer to it


class Isolable(Protocol):
    def _isolate(self, isolation: Isolation, /) -> Undo:
        """Start again empty, apart from any real store, folder or server."""

    def _advance(self, seconds: float, /) -> None:
        """Let so much time pass. It is called only while the object is isolated."""


class Block:
    """Changes every registered object while it is in force."""

    def __init__(self) -> None:
        self._changed: dict[int, tuple[ref[Any], Undo]] = {}
        self._is_ending = False

    def change(self, member: Any) -> Undo | None:
        """Change one object, or return None to leave it as it is."""
        raise NotImplementedError

    def set_up(self) -> None:
        """Called before the block is in force."""

    def clean_up(self) -> None:
        """Called once every change has been undone."""

    def begin(self) -> None:
        with _lock:
            self.set_up()
            blocks.append(self)
            try:
                for member in members():
                    self._include(member)
            except BaseException:
                self.end()
                raise

    def end(self) -> None:
        with _lock:
            self._is_ending = True
            alike = [each for each in blocks if type(each) is type(self)]
            while alike and alike[-1]._is_ending:
                blocks.remove(last := alike.pop())
                last._undo()

    def _include(self, member: Isolable) -> None:
        if id(member) not in self._changed and (undo := self.change(member)):
            self._changed[id(member)] = _reference_in(self._changed, member), undo

    def _undo(self) -> None:
        for reference, undo in list(self._changed.values()):
            if (member := reference()) is not None:
                undo(member)
        self._changed.clear()
        self.clean_up()


class Isolation(Block):
    """What an object needs to know of the block that isolates it.

    Attributes:
        folder: Where the stores are during the block. It is within any outer block's.
        outer_folder: Where they were before it.
        real_folder: Where they were before any block.
        seconds_ahead: The time that has been skipped in this block.
        outer_seconds_ahead: The time that had been skipped in the block around it.
    """

    folder: Path
    outer_folder: Path
    real_folder: Path
    seconds_ahead = outer_seconds_ahead = 0.0

    def change(self, member: Isolable) -> Undo:
        return member._isolate(self)

    def advance(self, seconds: float) -> None:
        self.seconds_ahead += seconds
        for member in members():
            if id(member) in self._changed:  # or else another thread is still registering it
                member._advance(seconds)


blocks: list[Block] = []  # that are in force, the outermost first
_members: dict[int, ref[Isolable]] = {}  # by id, since a cache has no hash
_lock = real_lock()


def register(member: Isolable) -> None:
    """Call this once the object is complete."""
    _members[id(member)] = _reference_in(_members, member)
    if blocks:
        with _lock:
            for block in list(blocks):
                block._include(member)


def unregister(member: Isolable) -> None:
    """Keep later blocks away from an object whose owner sees to its isolation."""
    _members.pop(id(member), None)


def unix_time() -> float:
    """The system's time, and whatever the innermost isolation has skipped."""
    if not blocks:
        return time.time()
    skipped = [block.seconds_ahead for block in blocks if isinstance(block, Isolation)]
    return time.time() + (skipped[-1] if skipped else 0)


def members() -> list[Isolable]:
    found = [reference() for reference in list(_members.values())]
    return [member for member in found if member is not None]


def _reference_in(table: dict[int, Any], member: Isolable) -> ref[Isolable]:
    """Its callback is not Python code, which would swallow an exception from a signal handler."""
    return ref(member, partial(table.pop, id(member)))


def _renew_lock() -> None:
    global _lock
    _lock = real_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
