"""System checks, for settings that are valid and yet seldom meant."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from hotset.caches.backends import is_store, looks_like_an_address, room_lacking_for
from hotset.django.configuration import Configuration, configuration_of
from hotset.units import format_size

_PURE_CACHE_SESSIONS = "django.contrib.sessions.backends.cache"


@checks.register(checks.Tags.caches)
def check_caches(**_: Any) -> list[checks.CheckMessage]:
    """Check each entry of CACHES that has hotset's backend."""
    messages: list[checks.CheckMessage] = []
    by_alias: dict[str, Configuration] = {}
    for alias, params in settings.CACHES.items():
        if str(params.get("BACKEND")).startswith("hotset."):
            try:
                by_alias[alias] = configuration_of(params.get("LOCATION", ""), params)
            except ImproperlyConfigured as error:
                messages.append(checks.Error(str(error), obj=_name(alias), id="hotset.E001"))
    stores = {alias: each for alias, each in by_alias.items() if is_store(each.location)}
    for alias, store in stores.items():
        messages += _about_store(alias, store)
    for (one, first), (other, second) in combinations(by_alias.items(), 2):
        if _place_of(first) == _place_of(second):
            messages.append(
                checks.Warning(
                    f"{_name(one)} has the same LOCATION, so clear() on either empties both.",
                    hint="Give each a store's name, a database or a PREFIX option of its own.",
                    obj=_name(other),
                    id="hotset.W003",
                )
            )
    return messages


@checks.register(checks.Tags.caches, deploy=True)
def check_sessions(**_: Any) -> list[checks.CheckMessage]:
    """Sessions that live only in a cache end when it evicts them."""
    backend = settings.CACHES.get(settings.SESSION_CACHE_ALIAS, {}).get("BACKEND")
    if settings.SESSION_ENGINE != _PURE_CACHE_SESSIONS or not str(backend).startswith("hotset."):
        return []
    message = "Sessions are only in the cache, so users are logged out when it evicts theirs."
    hint = f'Set SESSION_ENGINE to "{_PURE_CACHE_SESSIONS}d_db".'
    return [checks.Warning(message, hint=hint, id="hotset.W004")]


def _about_store(alias: str, store: Configuration) -> Iterator[checks.CheckMessage]:
    if looks_like_an_address(store.location):
        yield checks.Warning(
            f"LOCATION {store.location!r} names a store on this machine, and not a server.",
            hint=f'For a server, write "redis://{store.location}".',
            obj=_name(alias),
            id="hotset.W001",
        )
    # A warning, since checks also run where the site does not, as in the build of an image.
    if lacking := room_lacking_for(store.location, store.options.get("max_bytes")):
        yield checks.Warning(
            f"The folder of stores lacks {format_size(lacking)} for this store.",
            hint="Lower MAX_BYTES, or in Docker raise --shm-size.",
            obj=_name(alias),
            id="hotset.W002",
        )


def _place_of(configuration: Configuration) -> tuple[object, ...]:
    return configuration.location, configuration.options.get("prefix")


def _name(alias: str) -> str:
    return f"CACHES[{alias!r}]"
