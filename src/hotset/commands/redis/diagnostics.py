"""Commands that show what the server is being asked."""

from itertools import accumulate

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import ADMIN, ALONE, NO_SCRIPT, Family
from hotset.commands.stats.meter import BOUNDS
from hotset.commands.stats.observer import SlowEntry
from hotset.commands.stats.timings import Timing
from hotset.insight.hot_keys import MOST_REPORTED

family = Family("server")
family.container("SLOWLOG", "Inspect the requests that were slow.")
family.container("LATENCY", "Inspect how long commands take.")
command = family.command


@command("SLOWLOG GET [count]", arity=-2, flags=ADMIN)
def slowlog_get(client: Client, count: bytes = b"10", *more: bytes) -> list[SlowEntry]:
    """Get the newest entries, or with -1 all of them."""
    if more:
        raise CommandError(
            "ERR unknown subcommand or wrong number of arguments for 'GET'. Try SLOWLOG HELP."
        )
    problem = "ERR count should be greater than or equal to -1"
    if (wanted := integer(count, problem)) < -1:
        raise CommandError(problem)
    return client.host.observer.slow_entries()[: None if wanted < 0 else wanted]


@command("SLOWLOG LEN", arity=2, flags=ADMIN)
def slowlog_len(client: Client) -> int:
    """Count the entries."""
    return len(client.host.observer.slow_entries())


@command("SLOWLOG RESET", arity=2, flags=ADMIN)
def slowlog_reset(client: Client) -> Status:
    """Remove all entries."""
    client.host.observer.clear_slow_log()
    return OK


@command("LATENCY HISTOGRAM [command [command ...]]", arity=-2, flags=ADMIN | NO_SCRIPT)
def latency_histogram(client: Client, *names: bytes) -> dict[str, object]:
    """Get how many calls of each command took at most 1, 2, 4... microseconds."""
    wanted = set(Options(names))
    return {
        label: {"calls": timing.calls, "histogram_usec": _cumulative(timing)}
        for label, timing in client.host.observer.commands.read().items()
        if not wanted or wanted & {label.encode(), label.partition("|")[0].encode()}
    }


def _cumulative(timing: Timing) -> dict[int, int]:
    buckets = zip(BOUNDS, timing.buckets, accumulate(timing.buckets), strict=False)
    return {max(round(bound * 1e6), 1): total for bound, count, total in buckets if count}


@command("LATENCY LATEST", arity=2, flags=ADMIN | NO_SCRIPT)
def latency_latest(client: Client) -> list[object]:
    """List the latency events, of which hotset records none. See SLOWLOG."""
    return []


@command("MONITOR", arity=1, flags=ADMIN | ALONE)
def monitor(client: Client) -> Status:
    """Be sent every command that the server runs, until RESET."""
    client.host.observer.set_monitoring(client, True)
    return OK


@command("HOTKEYS [count]", arity=-1, flags=ADMIN)
def hotkeys(client: Client, count: bytes = b"10", *more: bytes) -> list[dict[str, object]]:
    """Get the most used keys of the last minute or so. Only hotset has this."""
    problem = f"ERR HOTKEYS takes only a count, from 1 to {MOST_REPORTED}"
    if more or not 1 <= (wanted := integer(count, problem)) <= MOST_REPORTED:
        raise CommandError(problem)
    return [
        {"key": hot.shown, "db": hot.database, "uses": hot.uses, "share": f"{hot.share:.4f}"}
        for hot in client.host.analyzer.hot_keys(wanted)
    ]
