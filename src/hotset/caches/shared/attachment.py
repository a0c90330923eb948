"""Keeps a handle attached to whichever store has its name.

A store is *retired* by a mark in its own memory, which every operation checks. It is marked as
destroyed by `destroy`, and as replaced by whoever finds that its file has lost its name. The
sweeper looks for that ten times a second, in every process.

A handle lets go of a retired store at once, so that its memory is given back. Its next operation
attaches to the store that then has the name, whatever that one's settings are, or else creates one
like the last. Only an operation does that, so an idle program never brings a store back.

`destroy` closes the handles that users call. Frameworks and memoized functions cannot be given a
new one, so they hold a handle's *lasting* twin, which takes a destroyed store for a replaced one.

Nothing is carried over to the next store. A load's watch knows its store, so a load that began on
the old one stores nothing. Each store has its own claims, and the flights belong to the name.

There is no lock, since a thread may be interrupted or lost in a fork at any point. Threads that
race may each attach, or one may detach another's new store, which the next operation mends. Closing
sets its flag before it detaches, and attaching reads the flag afterwards, so closing always wins.
Moving to or from a test's folder sets the path first, and wins in the same way.
"""

import gc
import math
import os
import sys
from pathlib import Path
from time import monotonic
from typing import Any, Self, cast
from weakref import WeakValueDictionary

from hotset.caches import sweeper
from hotset.caches.isolation import Isolation, Undo, register
from hotset.caches.loading import Flight
from hotset.caches.shared.claims import Claims, claims_on, remove_claims_of_the_dead
from hotset.caches.shared.core import SharedCore
from hotset.caches.tracing import log
from hotset.engine.named.files import is_at
from hotset.engine.named.opening import RELEASE_SECONDS, destroy_store, open_successor
from hotset.engine.named.store import NamedStore
from hotset.engine.resizing.live import step_if_abandoned
from hotset.engine.store.header import Header
from hotset.engine.store.namespaces import Namespaces
from hotset.engine.store.store import Store
from hotset.errors import CacheClosed, StoreError
from hotset.insight.analyzer import Analyzer


class _Flights(dict[Any, Flight]):
    """A dict that can be referred to weakly."""


_flights_by_path: WeakValueDictionary[Path, _Flights] = WeakValueDictionary()
_handles: "WeakValueDictionary[int, Attachment]" = WeakValueDictionary()  # by id


class Attachment(SharedCore):
    """The part of a SharedCache that attaches to stores and lets go of them."""

    default_ttl: float | None
    compress_over: int | None

    _is_closed = _was_destroyed = _is_lasting = False
    _may_create = True
    _last_claims: Claims | None = None
    _released_by = 0.0  # the time by which the last store's memory should be free
    _has_moved = False  # to or from a test's folder, since it was last attached
    _seconds_ahead = 0.0  # of the store's clock, in a test

    def _start(self, store: NamedStore, *, curve: bool) -> None:
        self._path, self._wants_curve = store.path, curve
        self._identity = os.fsencode(store.path)  # not the seed, since functions outlast a store
        self._named_flights = _flights_by_path.setdefault(store.path, _Flights())
        self._twins: dict[bool, Self] = {}  # by whether they may create a store
        self._attach(store)
        self._register()

    def _register(self) -> None:
        _handles[id(self)] = self
        sweeper.register(self)
        register(self)

    def _attach(self, store: NamedStore) -> None:
        store.compress_over(self.compress_over)
        self._set_clock_of(store)
        self._has_moved = False
        self._last_header, self._file = store.header, store.file
        self._open_claims(store)
        self._use(store, Analyzer(store, curve=True, hot_keys=False) if self._wants_curve else None)
        if self._is_closed or self._was_destroyed or store.path != self._path:
            self._detach()

    @property
    def _header(self) -> Header:
        """Its store's, or the last one's."""
        return store.header if (store := self._store) else self._last_header

    def _detach(self) -> None:
        self._last_header = self._header
        self._use(None, None)
        self._last_claims = None

    def _leave_if_retired(self) -> None:
        if (store := self._store) and store.is_retired:
            if store.is_destroyed and not self._is_lasting:
                self._was_destroyed = True
            if (claims := self._last_claims) and claims.seed == store.header.seed:
                claims.end()
            self._released_by = monotonic() + RELEASE_SECONDS
            self._detach()
            if "t" in sys.abiflags:
                # Without the GIL, an object that another thread made is freed only when that
                # thread next runs, which an idle worker's does not, or else by a collection.
                del store, claims
                gc.collect()

    def _reattach(self) -> None:
        """Attach to a store that is not retired, or raise. The caller checks that it still is."""
        if self.closed:
            what = "was destroyed" if self._was_destroyed else "is closed"
            raise CacheClosed(f'SharedCache("{self.name}") {what}; make a new one to go on')
        if self._store is None:
            path, last, has_moved = self._path, self._header, self._has_moved
            try:
                store = open_successor(path, last if self._may_create else None, self._released_by)
            except StoreError:
                if path != self._path:  # a test has ended meanwhile, so the caller tries again
                    return
                raise
            if store is None:
                raise CacheClosed(f'there is no store "{self.name}" any more')
            if store.header.seed != last.seed and not has_moved:
                log.warning('store "%s" was removed, so a new one takes its place', self.name)
            self._attach(store)

    @property
    def _lasting(self) -> Self:
        return self if self._is_lasting else self._twin(may_create=True)

    @property
    def _for_monitoring(self) -> Self:
        return self._twin(may_create=False)

    def _twin(self, *, may_create: bool) -> Self:
        """A lasting handle on the same mapping, which is closed when this one is."""
        if may_create not in self._twins:
            twin = type(self).__new__(type(self))
            vars(twin).update(vars(self))
            twin.name, twin._twins, twin._was_destroyed = self.name, {}, False
            twin._is_lasting, twin._may_create = True, may_create
            twin._wants_curve = False  # on a later store, two readers would split the samples
            twin._configure(self.default_ttl, self._serializer)
            twin._use(self._store, self._analyzer)
            twin._register()
            self._twins.setdefault(may_create, twin)
        return self._twins[may_create]

    @property
    def closed(self) -> bool:
        """Whether this handle was closed, or its store destroyed."""
        self._leave_if_retired()
        return self._is_closed or self._was_destroyed

    def close(self) -> None:
        """Detach from the store, which stays with all that is in it."""
        self._is_closed = True
        self._detach()
        for twin in self._twins.copy().values():
            twin.close()

    def destroy(self) -> None:
        """Remove the store. Every handle on it, in any process, is closed from then on.

        Memoized functions, and the backends for Django and Flask, go on with a new store.
        """
        was_open, store = not self.closed, self._store
        remove_claims_of_the_dead(self._path)
        try:  # first, or this could also destroy a successor that was made on seeing the mark
            destroy_store(self._path, None if was_open else self._header.seed)
        finally:
            if store:
                store.mark_destroyed()  # even if its file has been deleted by hand
        self._was_destroyed = not self._is_lasting
        if claims := self._last_claims:
            claims.end()
        self._detach()
        for twin in self._twins.copy().values():
            twin._leave_if_retired()

    def _sweep(self, budget: int) -> bool:
        is_behind = self._free_dead_entries(budget)
        return bool((store := self._store) and step_if_abandoned(store)) or is_behind

    def _free_dead_entries(self, budget: int) -> bool:
        # A system call lets others fork, and the child would keep whatever this frame then held.
        if self._store and not is_at(self._file, self._path) and (unnamed := self._store):
            unnamed.retire_if_unnamed()
            del unnamed  # before it is let go of
        if self.closed:
            self._detach()
        if not (store := self._store):
            return False
        if claims := self._last_claims:
            claims.release_orphans()
        if analyzer := self._analyzer:
            analyzer.poll()
        return store.sweep(budget)

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._named_flights

    @property
    def _claims(self) -> Claims:
        """Those of the store that it is now attached to."""
        while True:
            store = self._db.store
            if (claims := self._last_claims) and claims.seed == store.header.seed:
                return claims
            self._open_claims(cast(NamedStore, store))

    def _open_claims(self, store: NamedStore) -> None:
        try:
            self._last_claims = claims_on(store.path, store.header.seed)
        except FileNotFoundError:
            store.mark_replaced()

    # For `hotset.testing`

    def _isolate(self, isolation: Isolation) -> Undo:
        """Move to the block's folder. No store is made there until an operation needs it."""
        if self._path.is_relative_to(isolation.folder):  # it was made within the block
            undo = self._way_back_to(self._path_outside(isolation), None, isolation)
        else:
            undo = self._way_back_to(self._path, self._store, isolation)
            self._move_to(isolation.folder / self._path.name)
        if self._path.parent == isolation.folder:  # and not an inner block's
            self._seconds_ahead = 0
            self._advance(isolation.seconds_ahead)
        return undo

    def _path_outside(self, isolation: Isolation) -> Path:
        """For a handle that a test made. It must share all that others on its name do."""
        if self._identity == os.fsencode(self._path):
            real_path = isolation.real_folder / self._path.name
            self._identity = os.fsencode(real_path)
            self._named_flights = _flights_by_path.setdefault(real_path, _Flights())
        if isolation.outer_folder == isolation.real_folder:
            return Path(os.fsdecode(self._identity))
        return isolation.outer_folder / self._path.name

    def _way_back_to(self, path: Path, store: NamedStore | None, isolation: Isolation) -> Undo:
        """It keeps the store open meanwhile, so that nobody takes that for unused."""
        header, file, analyzer, claims = self._header, self._file, self._analyzer, self._last_claims
        was_closed, was_destroyed = self._is_closed, self._was_destroyed
        outer_seconds = isolation.outer_seconds_ahead

        def undo(handle: Attachment) -> None:
            handle._move_to(path)
            handle._is_closed, handle._was_destroyed = was_closed, was_destroyed
            handle._last_header, handle._seconds_ahead = header, outer_seconds
            if store:
                handle._file, handle._last_claims, handle._has_moved = file, claims, False
                handle._use(store, analyzer)

        return undo

    def _move_to(self, path: Path) -> None:
        self._path, self._has_moved = path, True
        self._detach()

    def _advance(self, seconds: float) -> None:
        self._seconds_ahead += seconds
        if store := self._store:
            self._set_clock_of(store)

    def _set_clock_of(self, store: Store) -> None:
        if self._seconds_ahead:
            store.set_clock_lead(math.ceil(self._seconds_ahead * 1000))

    def _remove_new_store(self) -> None:
        """Delete the store if this handle created it and it is empty. Its users get a new one."""
        store = self._store
        is_unused = store and store.is_new and not store.statistics().entries
        if is_unused and is_at(self._file, self._path):
            self._path.unlink(missing_ok=True)


def _detach_if_namespaces_changed() -> None:
    """A child in new namespaces must attach for itself, which is refused while others use it."""
    stores = [(handle, store) for handle in list(_handles.values()) if (store := handle._store)]
    namespaces = Namespaces.of_this_process() if stores else None
    for handle, store in stores:
        if store.namespaces != namespaces:
            handle._detach()


os.register_at_fork(after_in_child=_detach_if_namespaces_changed)
