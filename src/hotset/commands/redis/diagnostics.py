"""Commands that show what the server is being asked."""

from itertools import accumulate

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import ADMIN, ALONE, LOADING, NO_SCRIPT, Family
from hotset.commands.stats.meter import BOUNDS
from hotset.commands.stats.monitors import Monitors
from hotset.commands.stats.slowlog import SlowEntry, SlowLog
from hotset.commands.stats.status import ServerStatus
from hotset.commands.stats.timings import Timing
from hotset.insight.hot_keys import MOST_REPORTED

family = Family("server")
family.container("SLOWLOG", "Inspect the requests that were slow.")
family.container("LATENCY", "Inspect how long commands take.")
command = family.command


class DiagnosticCommands:
    def __init__(self, slow_log: SlowLog, monitors: Monitors, status: ServerStatus) -> None:
        self._slow_log, self._monitors, self._status = slow_log, monitors, status

    @command("SLOWLOG GET [count]", arity=-2, flags=ADMIN | LOADING)
    def slowlog_get(self, client: Client, count: bytes = b"10", *more: bytes) -> list[SlowEntry]:
        """Get the newest entries, or with -1 all of them."""
        if more:
            raise CommandError(
                "ERR unknown subcommand or wrong number of arguments for 'GET'. Try SLOWLOG HELP."
            )
        problem = "ERR count should be greater than or equal to -1"
        if (wanted := integer(count, problem)) < -1:
            raise CommandError(problem)
        return self._slow_log.entries()[: None if wanted < 0 else wanted]

    @command("SLOWLOG LEN", arity=2, flags=ADMIN | LOADING)
    def slowlog_len(self, client: Client) -> int:
        """Count the entries."""
        return len(self._slow_log.entries())

    @command("SLOWLOG RESET", arity=2, flags=ADMIN | LOADING)
    def slowlog_reset(self, client: Client) -> Status:
        """Remove all entries."""
        self._slow_log.clear()
        return OK

    @command(
        "LATENCY HISTOGRAM [command [command ...]]", arity=-2, flags=ADMIN | NO_SCRIPT | LOADING
    )
    def latency_histogram(self, client: Client, *names: bytes) -> dict[str, object]:
        """Get how many calls of each command took at most 1, 2, 4... microseconds."""
        wanted = set(Options(names))
        return {
            label: {"calls": timing.calls, "histogram_usec": _cumulative(timing)}
            for label, timing in self._status.command_timings().items()
            if not wanted or wanted & {label.encode(), label.partition("|")[0].encode()}
        }

    @command("LATENCY LATEST", arity=2, flags=ADMIN | NO_SCRIPT | LOADING)
    def latency_latest(self, client: Client) -> list[object]:
        """List the latency events, of which hotset records none. See SLOWLOG."""
        return []

    @command("MONITOR", arity=1, flags=ADMIN | ALONE | LOADING)
    def monitor(self, client: Client) -> Status:
        """Be sent every command that the server runs, until RESET."""
        self._monitors.set_monitoring(client, True)
        return OK

    @command("HOTKEYS [count]", arity=-1, flags=ADMIN | LOADING)
    def hotkeys(
        self, client: Client, count: bytes = b"10", *more: bytes
    ) -> list[dict[str, object]]:
        """Get the most used keys of the last minute or so. Only hotset has this."""
        problem = f"ERR HOTKEYS takes only a count, from 1 to {MOST_REPORTED}"
        if more or not 1 <= (wanted := integer(count, problem)) <= MOST_REPORTED:
            raise CommandError(problem)
        return [
            {"key": hot.shown, "db": hot.database, "uses": hot.uses, "share": f"{hot.share:.4f}"}
            for hot in self._status.hot_keys(wanted)
        ]


def _cumulative(timing: Timing) -> dict[int, int]:
    buckets = zip(BOUNDS, timing.buckets, accumulate(timing.buckets), strict=False)
    return {max(round(bound * 1e6), 1): total for bound, count, total in buckets if count}
