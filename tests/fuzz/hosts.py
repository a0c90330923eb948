"""What a session needs of a server, made as new for each input at little cost."""

from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.server.settings.options import Settings
from tests.fuzz.stores import still_store

_LONGEST_VALUE = 128 * 1024  # or a short SETRANGE could ask for any amount of memory


class _Absent:
    """In place of what only a server has. Above all, no input can make it dial an address."""

    def __init__(self, **present):
        vars(self).update(present)

    def __getattr__(self, name):
        return _Absent()

    def __call__(self, *arguments, **options):
        raise CommandError("ERR there is no server")


class Setup:
    """Making a store takes longer than most inputs do, so the empty one is copied back."""

    def __init__(self, max_bytes, **choices):
        choices = {"max_value_size": _LONGEST_VALUE, "slowlog_log_slower_than": -1} | choices
        self._settings = Settings(max_bytes=max_bytes, **choices)
        self._host, self._empty = None, b""

    def fresh_host(self):
        """The last one that it gave must be out of use."""
        if self._host:
            self._host.store.memory[:] = self._empty
        else:
            self._host = _lone_host(self._settings)
            self._empty = self._host.store.memory[:]
        return self._host

    def discard_host(self):
        self._host = None


def _lone_host(settings):
    store, limits = still_store(settings.max_bytes), Limits(settings)
    store.compress_over(settings.compress_over)
    notifier = ChangeNotifier(store, limits)
    return _Absent(
        store=store,
        limits=limits,
        password=settings.password,
        notifier=notifier,
        channels=notifier.channels,
        persistence=None,
        cluster=None,
        obstacle=lambda writes: None,
        schedule_flush=lambda seconds: None,
        replication=_Absent(role=lambda: _Absent(primary=None, offset=0, replicas=[])),
        observer=_Absent(set_monitoring=lambda client, is_on: None),
    )
