"""The settings as CONFIG GET and CONFIG SET see them: under hotset's names and Redis's."""

import math
from collections.abc import Mapping
from typing import Any

from hotset.commands.dispatch.arguments import DATABASES
from hotset.commands.dispatch.results import CommandError, printable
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
}


def describe(settings: Settings) -> dict[str, str]:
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


def parse_changes(settings: Settings, changes: Mapping[str, str]) -> dict[str, Any]:
    """The new values by attribute. Setting back what was shown changes nothing."""
    present = describe(settings)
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
            raise change_refused(name, "can't set immutable config")
        if not text and option.default is None:
            values[option.attribute] = None
        else:
            try:
                values[option.attribute] = option.format.parse(_REDIS_WORDS.get((name, text), text))
            except ValueError as error:
                raise change_refused(name, _safe(str(error))) from None
    return values


def change_refused(name: str, reason: str) -> CommandError:
    return CommandError(f"ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")


def _safe(text: str) -> str:
    return printable(text.encode(errors="surrogateescape"))
