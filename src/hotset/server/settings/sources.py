"""Gathers the settings: a flag beats the environment, which beats the file."""

import difflib
import logging
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hotset.server.settings.live import REDIS_NAMES
from hotset.server.settings.options import OPTIONS, Settings, SettingsError
from hotset.text import read_document, read_password

log = logging.getLogger("hotset.server")

# Variables that hosting platforms and other caches use, and the unit of a bare number.
_OTHER_VARIABLES = {
    "PORT": ("http-port", ""),
    "CAPACITY_BYTES": ("max-bytes", ""),
    "SWEEP_INTERVAL_MS": ("sweep-interval", "ms"),
}
# What Redis and memcached call our settings.
_OTHER_NAMES = REDIS_NAMES | {
    "appendonly": "data-dir",
    "listen": "host",
    "memory-limit": "max-bytes",
    "tls": "tls-cert",
    "tls-ca-cert-file": "tls-ca",
}

Values = dict[str, Any]  # by attribute


def load_settings(flags: Mapping[str, str], environment: Mapping[str, str]) -> Settings:
    """`flags` holds the text of those that were given, by name."""
    layers = [
        _from_environment(environment, overridden=flags),
        {OPTIONS[name].attribute: _parse(name, text, f"--{name}") for name, text in flags.items()},
    ]
    if path := (layers[0] | layers[1]).get("config"):
        layers.insert(0, _from_file(path))
    values: Values = {}
    for layer in layers:
        if {"password", "password_file"} <= layer.keys():
            raise SettingsError("give a password or a password file, not both")
        if "password" in layer:
            values.pop("password_file", None)
        values |= layer
    if "password_file" in values:
        try:
            values["password"] = read_password(values["password_file"])
        except ValueError as error:
            raise SettingsError(str(error)) from None
    return Settings(**values, given=frozenset(values))


def _parse(name: str, text: str, source: str) -> Any:
    try:
        return OPTIONS[name].format.parse(text)
    except ValueError as error:
        raise SettingsError(f"{source}: {error}") from None


def _from_environment(environment: Mapping[str, str], overridden: Mapping[str, str]) -> Values:
    own = {f"HOTSET_{option.attribute.upper()}": (name, "") for name, option in OPTIONS.items()}
    for variable in environment.keys() - own.keys():
        # Other programs may have HOTSET_ variables, so only a near miss gets a word.
        if variable.startswith("HOTSET_") and (
            nearest := difflib.get_close_matches(variable, own, n=1, cutoff=0.92)
        ):
            log.warning("%r is not a setting. Did you mean %s?", variable, nearest[0])
    found: dict[str, tuple[str, str]] = {}
    for variable, (name, unit) in (_OTHER_VARIABLES | own).items():
        text = environment.get(variable, "")
        # Kubernetes sets HOTSET_PORT=tcp://... wherever there is a service named hotset.
        if text and name not in overridden and not (name.endswith("port") and "://" in text):
            found[name] = (text + unit if text[-1].isdigit() else text, variable)
    return {OPTIONS[name].attribute: _parse(name, *setting) for name, setting in found.items()}


def _from_file(path: Path) -> Values:
    try:
        table = tomllib.loads(read_document(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f'{path} is not valid TOML: {error}. A line looks like max-bytes = "64MiB".'
        ) from None
    except (ValueError, RecursionError) as error:
        raise SettingsError(str(error)) from None
    values: Values = {}
    for key, value in table.items():
        name = key.strip().lower().replace("_", "-").removeprefix("--")
        if isinstance(value, dict):
            raise SettingsError(f"{path}: settings go at the top, not in a table such as {key!r}")
        if name not in OPTIONS or name == "config":
            raise SettingsError(f"{path}: there is no setting {key!r}. {suggestion(name)}")
        if OPTIONS[name].attribute in values:
            raise SettingsError(f"{path}: {name} is set twice")
        parsed = _parse(name, _as_text(value), f"{path}: {name}")
        # A relative path is relative to the file, wherever the server is started.
        values[OPTIONS[name].attribute] = (
            path.parent / parsed if isinstance(parsed, Path) else parsed
        )
    return values


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def suggestion(unknown: str, prefix: str = "") -> str:
    if unknown in _OTHER_NAMES:
        return f"Did you mean {prefix}{_OTHER_NAMES[unknown]}?"
    nearest = difflib.get_close_matches(unknown, OPTIONS.keys() - {unknown}, n=1, cutoff=0.5)
    return f"Did you mean {prefix}{nearest[0]}?" if nearest else "See hotset serve --help."
