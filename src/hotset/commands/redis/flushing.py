"""FLUSHDB and FLUSHALL."""

from hotset.commands.dispatch.arguments import Options
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError
from hotset.commands.dispatch.table import REMOVE, Family
from hotset.commands.services.peers import Cluster

command = Family("server").command


class FlushCommands:
    def __init__(self, cluster: Cluster | None) -> None:
        self._cluster = cluster

    @command("FLUSHDB [ASYNC | SYNC]", arity=-1, flags=REMOVE)
    def flushdb(self, client: Client, *words: bytes) -> object:
        """Remove all keys from this database."""
        _check_flush_mode(words)
        client.has_strict_reply = True
        if self._cluster:
            return self._cluster.flush()
        client.db.clear()
        return OK

    @command("FLUSHALL [ASYNC | SYNC]", arity=-1, flags=REMOVE)
    def flushall(self, client: Client, *words: bytes) -> object:
        """Remove all keys from all databases."""
        _check_flush_mode(words)
        client.has_strict_reply = True
        if self._cluster:
            return self._cluster.flush()
        client.db.store.clear()
        return OK


def _check_flush_mode(words: tuple[bytes, ...]) -> None:
    """Both modes do the same: the keys go at once, and their memory follows."""
    if list(Options(words)) not in ([], [b"async"], [b"sync"]):
        raise CommandError(SYNTAX_ERROR)
