"""Reads one entry of Django's CACHES, and refuses one that could never work."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from hotset.caches.backends import kind_at, open_location, signed_with
from hotset.caches.base import CrossProcessCache

# Settings that were written for another backend may have these, which mean nothing here.
_PASSED_OVER = {"cull_frequency", "client_class"}


class Configuration(NamedTuple):
    """`options` are the cache's own arguments."""

    location: str
    options: dict[str, Any]
    ignores_exceptions: bool

    def open(self) -> CrossProcessCache:
        options = self.options
        if kind_at(self.location).signs_pickles and "serializer" not in options:
            options = options | signed_with(settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS)
        return open_location(self.location, **options)


_valid: list[Configuration] = []  # since Django makes a backend for every thread and task


def configuration_of(location: str | Sequence[str], params: Mapping[str, Any]) -> Configuration:
    """It opens nothing. Raises ImproperlyConfigured, which stops `manage.py` with the reason."""
    if not isinstance(location, str):  # as for Django's Redis backend, the first is the primary
        location = next(iter(location or ()), "")
    if not location:
        raise ImproperlyConfigured("hotset needs a store's name or a redis:// URL as LOCATION")
    given = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
    ignores_exceptions = bool(given.pop("ignore_exceptions", False))
    options = {name: value for name, value in given.items() if name not in _PASSED_OVER}
    configuration = Configuration(location, options, ignores_exceptions)
    if configuration not in _valid:
        _check(location, options)
        _valid.append(configuration)
    return configuration


def _check(location: str, options: dict[str, Any]) -> None:
    kind = kind_at(location)
    if unknown := options.keys() - kind.options:
        known = ", ".join(sorted(kind.options | {"ignore_exceptions"})).upper()
        raise ImproperlyConfigured(f"hotset has no option {unknown.pop().upper()}, only {known}")
    try:
        kind.check(location, **options)
    except (TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"hotset cannot use its entry in CACHES: {error}") from None
