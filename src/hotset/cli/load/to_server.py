"""Sends a snapshot's entries to a server, or to the nodes of its cluster that own them."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack

from hotset.cli.common.client import Client, error_in
from hotset.cli.common.error_replies import MOST_REDIRECTIONS, Redirection, redirection_in
from hotset.cli.common.target import Target
from hotset.engine.entries.kinds import Kind
from hotset.errors import DataError, HotsetError
from hotset.persistence.entries import Entry
from hotset.persistence.frames import Contents
from hotset.persistence.snapshots import entries_in
from hotset.units import counted

Commands = list[list[bytes]]

_BYTES_AT_ONCE = 256 * 1024
_BYTES_PER_COMMAND = 100  # roughly, besides the key and the value
_MOST_SORTED_BYTES = 256 * 1024**2


class Importer:
    """Sends entries with IMPORT. Those that are left out are counted in `skipped`, by reason."""

    def __init__(self, server: Client, skipped: Counter[str]) -> None:
        self._server, self._skipped = server, skipped
        self._nodes: dict[str, Client] = {}  # by address
        self._cleanup = ExitStack()
        self._stored = 0

    def send(self, snapshot: Contents) -> int:
        """Send all the entries, and return how many the server stored."""
        try:
            with self._cleanup:
                for commands in self._batches(snapshot):
                    self._run(self._server, commands, MOST_REDIRECTIONS)
        except HotsetError as error:
            progress = counted(self._stored, "key") if self._stored else "Nothing"
            raise DataError(f"{str(error).rstrip('.')}. {progress} had been loaded.") from None
        return self._stored

    def _limits(self, snapshot: Contents) -> tuple[int, int]:
        """The longest key and value that the server takes. Raise if it can take nothing."""
        server = self._server
        names = server.call(b"CONFIG", b"GET", b"max-key-size", b"max-value-size")
        if len(limits := dict(zip(names[::2], map(int, names[1::2]), strict=True))) < 2:
            raise DataError(f"{server.target} is not hotset")
        is_node = b"cluster_enabled:1" in server.call(b"INFO", b"cluster")
        if is_node and any(entry.database for entry in entries_in(snapshot)):
            raise DataError("a cluster has only database 0, and some keys are of another")
        return limits[b"max-key-size"], limits[b"max-value-size"]

    def _batches(self, snapshot: Contents) -> Iterator[Commands]:
        longest_key, longest_value = self._limits(snapshot)
        commands, size, database = [], 0, None
        for entry in _coldest_first(snapshot):
            value = entry.plain_value()
            if entry.has_expired():
                self._skipped["expired"] += 1
            elif len(entry.key) > longest_key or len(value) > longest_value:
                self._skipped["too large for the cache"] += 1
            else:
                if entry.database != database:
                    database = entry.database
                    commands.append([b"SELECT", b"%d" % database])
                numbers = b"%d" % entry.client_flags, b"%d" % (entry.deadline or 0)
                kind = Kind(entry.kind).name.encode()
                commands.append([b"IMPORT", entry.key, value, kind, *numbers])
                size += len(entry.key) + len(value) + _BYTES_PER_COMMAND
            if size > _BYTES_AT_ONCE:
                yield commands
                commands, size = [], 0
        yield commands

    def _run(self, server: Client, commands: Commands, redirections: int) -> None:
        elsewhere: dict[Redirection, Commands] = defaultdict(list)
        refusal = None
        for command, reply in zip(commands, server.pipeline(commands), strict=True):
            if not (error := error_in(reply)):
                self._stored += command[0] == b"IMPORT"
            elif error.startswith(b"OOM"):
                self._skipped["too large for the cache"] += 1
            elif redirections and (to := redirection_in(error)):
                elsewhere[to] += [[b"ASKING"], command] if to.needs_asking else [command]
            else:
                refusal = refusal or reply
        server.checked(refusal)
        for to, its_commands in elsewhere.items():
            self._run(self._node(server.target.redirected(to)), its_commands, redirections - 1)

    def _node(self, target: Target) -> Client:
        if str(target) not in self._nodes:
            self._nodes[str(target)] = self._cleanup.enter_context(Client(target))
        return self._nodes[str(target)]


def _coldest_first(snapshot: Contents) -> Iterator[Entry]:
    """The entries by rank, so that a cache that is too small for all of them keeps the hottest.

    A snapshot that is too large to sort is read several times, each time for a range of ranks.
    """
    passes = min(snapshot.end // _MOST_SORTED_BYTES + 1, 16)
    if passes == 1:
        yield from sorted(entries_in(snapshot), key=lambda entry: entry.rank)
        return
    for tier in range(passes):
        yield from (each for each in entries_in(snapshot) if each.rank * passes // 256 == tier)
