"""The settings as CONFIG GET and CONFIG SET see them: under hotset's names and Redis's."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any

from hotset.commands.dispatch.arguments import DATABASES
from hotset.commands.dispatch.results import CommandError, one_line, printable
from hotset.engine.policies import POLICIES
from hotset.engine.resizing.live import PAUSE_SECONDS, resize_in_steps
from hotset.engine.store.store import Store
from hotset.errors import HotsetError
from hotset.server.settings.formats import SIZE
from hotset.server.settings.options import OPTIONS, Settings

REDIS_NAMES = {
    "bind": "host",
    "unixsocket": "unix",
    "maxmemory": "max-bytes",
    "maxmemory-policy": "policy",
    "maxclients": "max-connections",
    "timeout": "idle-timeout",
    "requirepass": "password",
    "masterauth": "peer-password",
    "repl-backlog-size": "replication-backlog",
    "proto-max-bulk-len": "max-value-size",
    "client-query-buffer-limit": "max-request-size",
    "loglevel": "log-level",
    "io-threads": "threads",
    "dir": "data-dir",
    "appendfsync": "fsync",
}
# Redis's tools ask for these.
_CONSTANTS = {"databases": str(DATABASES), "save": ""}
_REDIS_WORDS = {
    ("timeout", "0"): "off",
    ("loglevel", "notice"): "info",
    ("loglevel", "verbose"): "info",
} | {("maxmemory-policy", f"allkeys-{policy}"): policy for policy in POLICIES}
_RESIZED = "max_bytes", "max_entries", "policy"


class LiveSettings:
    """`is_local` says that no other machine can connect. `on_change` applies the new settings."""

    def __init__(
        self, settings: Settings, store: Store, is_local: bool, on_change: Callable[[], None]
    ) -> None:
        self._settings, self._store, self._on_change = settings, store, on_change
        self._may_be_open = is_local or settings.no_auth or settings.tls_ca

    def describe(self) -> dict[str, str]:
        self._settings.follow(self._store.header)  # which another process may have resized
        return _describe(self._settings)

    def change(self, changes: Mapping[str, str]) -> Awaitable[None] | None:
        """Make all of the changes, or raise CommandError and make none.

        If the store must be fitted to them, return what does that.
        """
        self._settings.follow(self._store.header)
        values = _parse_changes(self._settings, changes)
        if values.get("password", self._settings.password) is None and not self._may_be_open:
            raise _change_refused(
                "requirepass", "other machines can reach this server, so it needs a password"
            )
        names, steps = " ".join(changes), None
        try:
            self._fit_store_to(values)
            if resized := {name: values[name] for name in _RESIZED if name in values}:
                steps = resize_in_steps(self._store, lambda header: header.changed(**resized))
        except (HotsetError, ValueError) as error:
            self.check_store()  # which puts back its compression
            raise _change_refused(names, one_line(str(error))) from None
        self._settings.given |= frozenset(values)
        if "max_buffers" not in self._settings.given:
            values["max_buffers"] = None  # its default follows the store's size
        vars(self._settings).update(values)
        self._on_change()
        return _take(steps, names) if steps else None

    def check_store(self) -> None:
        """Raise StoreError if the store cannot do what the settings ask."""
        self._fit_store_to(vars(self._settings))

    def _fit_store_to(self, values: Mapping[str, Any]) -> None:
        if values.get("memcached_port") is not None:
            self._store.require_layout(2, "the memcached protocol")
        if values.get("replica_of"):
            self._store.require_layout(2, "replication")
        if values.get("notify_keyspace_events"):
            self._store.require_layout(2, "keyspace notifications")
        self._store.compress_over(values.get("compress_over", self._settings.compress_over))


async def _take(steps: Iterator[None], names: str) -> None:
    try:
        for _ in steps:
            await asyncio.sleep(PAUSE_SECONDS)
    except HotsetError as error:
        raise _change_refused(names, one_line(str(error))) from None


def _describe(settings: Settings) -> dict[str, str]:
    """Sizes are plain numbers, as clients expect. No password is shown."""
    own = {}
    for name, option in OPTIONS.items():
        value = getattr(settings, option.attribute)
        is_plain = option.format.placeholder == SIZE.placeholder
        own[name] = "" if value is None else str(value) if is_plain else option.format.show(value)
    own |= {name: "(hidden)" for name in ("password", "peer-password") if own[name]}
    redis = {alias: own[name] for alias, name in REDIS_NAMES.items()}
    redis["port"] = str(settings.port or 0)
    redis["maxmemory-policy"] = f"allkeys-{settings.policy}"
    redis["appendonly"] = "yes" if settings.data_dir else "no"
    redis["timeout"] = str(math.ceil((settings.idle_timeout or 0) / 1000))
    return own | redis | _CONSTANTS


def _parse_changes(settings: Settings, changes: Mapping[str, str]) -> dict[str, Any]:
    """The new values by attribute. Setting back what was shown changes nothing."""
    present = _describe(settings)
    values: dict[str, Any] = {}
    for name, text in changes.items():
        if name not in present:
            raise CommandError(
                f"ERR Unknown option or number of arguments for CONFIG SET - '{_safe(name)}'"
            )
        option = OPTIONS.get(REDIS_NAMES.get(name, name))
        if text == present[name]:
            continue
        if not (option and option.live):
            raise _change_refused(name, "can't set immutable config")
        if not text and option.default is None:
            values[option.attribute] = None
        else:
            try:
                values[option.attribute] = option.format.parse(_REDIS_WORDS.get((name, text), text))
            except ValueError as error:
                raise _change_refused(name, _safe(str(error))) from None
    return values


def _change_refused(name: str, reason: str) -> CommandError:
    return CommandError(f"ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")


def _safe(text: str) -> str:
    return printable(text.encode(errors="surrogateescape"))
