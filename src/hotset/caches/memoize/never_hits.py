"""Notices a function that can never hit, because each call brings a new object into its key.

That is typically a database session, or a `self` that is made for each request. The evidence is a
long run of misses, with no hit ever, in which one argument was another such object every time.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable

from hotset.caches.tracing import log

_MISSES = 100

Reference = Callable[[], object]


class NeverHits:
    """Watches a function's first misses, until `is_done`. It keeps no argument alive."""

    def __init__(self, function_name: str) -> None:
        self._function_name = function_name
        self._seen: dict[str, dict[int, Reference | None]] | None = None  # by name and address
        self._misses = 0
        self.is_done = False

    def note_miss(self, by_identity: Iterable[tuple[str, object]], instance_name: str) -> None:
        """Take the arguments that are keyed by identity, and the name of a method's `self`."""
        given = dict(by_identity)
        before = self._seen if self._seen is not None else {name: {} for name in given}
        self._seen = seen = {
            name: {**objects, id(given[name]): _reference_to(given[name])}
            for name, objects in before.items()
            if name in given and not _is_among(given[name], objects)
        }
        self._misses += 1
        if self.is_done or (seen and self._misses < _MISSES):
            return
        self.stop()
        # Instances that are still alive may yet be asked again.
        instances = seen.get(instance_name, {}).values()
        if len([each for each in instances if each and each() is not None]) > _MISSES // 2:
            del seen[instance_name]
        if seen:
            log.warning(
                "%s() has missed %d times and never hit, because its argument %r is another "
                "object in each call. If the result does not depend on it, give @cached "
                "ignore=%r. If it does, give its class a __cache_key__ method.",
                *(self._function_name, _MISSES, next(iter(seen)), list(seen)),
            )

    def stop(self) -> None:
        self.is_done, self._seen = True, {}


def _reference_to(value: object) -> Reference | None:
    try:
        return weakref.ref(value)
    except TypeError:
        return None


def _is_among(value: object, objects: dict[int, Reference | None]) -> bool:
    """An object that has no weak reference can be known only by its address."""
    if id(value) not in objects:
        return False
    reference = objects[id(value)]
    return reference is None or reference() is value
