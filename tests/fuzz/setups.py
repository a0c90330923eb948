"""What a session needs of a server, made as new for each input at little cost."""

from hotset.commands.dispatch.results import CommandError
from hotset.commands.memcached.admin import MemcachedCommands
from hotset.commands.redis.client import ClientCommands
from hotset.commands.redis.cluster import ClusterCommands
from hotset.commands.redis.connection import ClientCleanup, ConnectionCommands
from hotset.commands.redis.diagnostics import DiagnosticCommands
from hotset.commands.redis.info import InfoCommands
from hotset.commands.redis.persistence import PersistenceCommands
from hotset.commands.redis.pubsub import PubSubCommands
from hotset.commands.redis.replication import ReplicationCommands
from hotset.commands.redis.scripting import ScriptCommands
from hotset.commands.redis.tracking import TrackingCommands
from hotset.commands.stats.slowlog import SlowLog
from hotset.server.settings.options import Settings
from tests.fuzz.stores import still_store
from tests.support.sessions import Parts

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
        self._dispatcher, self._empty = None, b""

    def fresh_dispatcher(self):
        """The last one that it gave must be out of use."""
        if self._dispatcher:
            self._dispatcher.store.memory[:] = self._empty
        else:
            self._dispatcher = _lone_dispatcher(self._settings)
            self._empty = self._dispatcher.store.memory[:]
        return self._dispatcher

    def discard_dispatcher(self):
        self._dispatcher = None


def _lone_dispatcher(settings):
    parts = Parts(settings, still_store(settings.max_bytes), is_frozen=False)
    dispatcher, notifier, nobody = parts.dispatcher, parts.notifier, _Absent()
    alone = _Absent(role=lambda: _Absent(primary=None, offset=0, replicas=[]))
    monitors = _Absent(set_monitoring=lambda client, is_on: None)
    dispatcher.install(
        ClientCommands(nobody, notifier.channels),
        ClusterCommands(None, notifier.channels, has_tls=False),
        ConnectionCommands(alone, ClientCleanup(monitors, notifier.channels)),
        DiagnosticCommands(SlowLog(), monitors, nobody),
        InfoCommands(nobody),
        MemcachedCommands(nobody, _Absent(schedule=lambda seconds: None), None),
        PersistenceCommands(None),
        PubSubCommands(notifier.channels, None),
        ReplicationCommands(alone),
        ScriptCommands(nobody),
        TrackingCommands(notifier.tracker, nobody),
    )
    return dispatcher
