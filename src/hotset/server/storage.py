"""Opens the store and the data folder that the settings name."""

import os
import time
from contextlib import ExitStack

from hotset.cgroups import warn_if_over_memory_limit
from hotset.engine.named.files import store_path
from hotset.engine.named.opening import RELEASE_SECONDS, open_store, open_successor
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from hotset.persistence.folder import Folder
from hotset.server.settings.options import Settings, SettingsError


def lock_folder(settings: Settings, cleanup: ExitStack) -> Folder | None:
    if not settings.data_dir:
        if "fsync" in settings.given:
            raise SettingsError("--fsync needs --data-dir")
        return None
    folder = Folder(settings.data_dir)
    try:
        folder.create()
        folder.lock(cleanup)
    except OSError as error:
        raise SettingsError(f"--data-dir: cannot use {folder.path}: {error.strerror}") from None
    if not os.access(folder.path, os.W_OK):
        raise SettingsError(f"--data-dir: {folder.path} may not be written to")
    return folder


def store_for(settings: Settings) -> Store:
    """Open the store, and put the settings that it really has into `settings`."""
    try:
        if settings.name is None:
            warn_if_over_memory_limit("the store", settings.max_bytes)
            store = create_store(
                Header.new(
                    settings.max_bytes, settings.max_entries, settings.policy, settings.shards
                )
            )
        else:
            store = open_store(
                settings.name,
                max_bytes=settings.if_given("max_bytes"),
                max_entries=settings.max_entries,
                policy=settings.if_given("policy"),
                shards=settings.shards,
            )
    except ValueError as error:
        raise SettingsError(str(error)) from None
    return _served(store, settings)


def successor_for(settings: Settings, last: Header) -> Store:
    """The store that takes the place of the server's own, whose file has been deleted."""
    assert settings.name
    store = open_successor(store_path(settings.name), last, time.monotonic() + RELEASE_SECONDS)
    assert store
    return _served(store, settings)


def _served(store: Store, settings: Settings) -> Store:
    store.fail_fast()
    settings.follow(store.header)
    return store
