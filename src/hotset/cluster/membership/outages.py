"""Logs why something keeps failing, once for each change of cause."""

import logging
import math
import time

from hotset.cluster.membership.etcd import EtcdError
from hotset.replication.link import describe

log = logging.getLogger("hotset.cluster")

# A proxy with no etcd behind it may give two causes by turns, several times a second.
_REPEAT_SECONDS = 60


class Outage:
    """Each of etcd's members has a cause of its own, since they are tried in turn."""

    def __init__(self, consequence: str) -> None:
        self._consequence = consequence
        self._causes: dict[str, str] = {}  # by URL
        self._logged_at: dict[str, float] = {}  # by cause

    @property
    def is_on(self) -> bool:
        return bool(self._causes)

    def note(self, error: Exception) -> None:
        url, cause = error.url if isinstance(error, EtcdError) else "", describe(error)
        is_recent = time.monotonic() < self._logged_at.get(cause, -math.inf) + _REPEAT_SECONDS
        if self._causes.get(url) != cause and not is_recent:
            self._causes[url], self._logged_at[cause] = cause, time.monotonic()
            log.warning("%s: %s", self._consequence, cause)

    def end(self) -> None:
        self._causes.clear()
        self._logged_at.clear()
