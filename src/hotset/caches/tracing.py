"""What the library logs, on the `hotset` logger.

Asking the logger for its level would cost several times a hit. So a Cache stops calling `trace`
once nobody is listening, and starts again when `on_level_change` tells it that a level has changed.
That hook must be in place before a program configures logging, so `logging` is imported eagerly.
"""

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
    """Have a function called when any logger's level changes. Return whether that is possible.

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
    """Call `on_remove`, and log what it raises: the removal is not the caller's to undo."""
    try:
        on_remove(key, value, reason)
    except Exception:
        log.exception("on_remove failed for the %s key %.200r", reason, key)
