"""What the library logs, on the `hotset` logger."""

import logging
from collections.abc import Callable

log = logging.getLogger("hotset")


def trace(event: str, key: object) -> bool:
    """Log an operation, and return whether anyone is listening."""
    if not log.isEnabledFor(logging.DEBUG):
        return log.disabled  # which is switched back with no change of level
    log.debug("%s %.200r", event, key)
    return True


def on_level_change(callback: Callable[[], None]) -> bool:
    """Return whether that could be arranged. If so, a cache need not ask at every operation.

    `logging` has no hook for this, but it clears each logger's memo of levels at any change.
    """

    class Memo(dict[int, bool]):
        def clear(self) -> None:
            super().clear()
            callback()

    if not isinstance(vars(log).get("_cache"), dict):
        return False
    vars(log)["_cache"] = Memo()
    return True


def notify(on_remove: Callable[..., object], key: object, value: object, reason: str) -> None:
    """The removal has happened, perhaps in some other call, so an error is no caller's to catch."""
    try:
        on_remove(key, value, reason)
    except Exception:
        log.exception("on_remove failed for the %s key %.200r", reason, key)
