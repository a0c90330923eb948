"""CLIENT TRACKING and its kin, for clients that keep a cache of their own."""

from itertools import combinations, product

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import (
    OK,
    SYNTAX_ERROR,
    CommandError,
    Status,
    Unordered,
    printable,
)
from hotset.commands.dispatch.table import LOADING, NO_SCRIPT
from hotset.commands.redis.client import command
from hotset.commands.services.connections import Connections
from hotset.commands.services.tracked_keys import Tracker, Tracking, stop_tracking, tracking_of

_MOST_PREFIXES = 256
_LONGEST_PREFIX = 4096
_SWITCH_FIRST = (
    "before disabling tracking for this client, and then re-enabling it with a different"
)


class TrackingCommands:
    def __init__(self, tracker: Tracker, connections: Connections) -> None:
        self._tracker, self._connections = tracker, connections

    @command(
        "CLIENT TRACKING on-or-off [REDIRECT id] [PREFIX prefix] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        arity=-3,
        flags=NO_SCRIPT | LOADING,
    )
    def tracking_(self, client: Client, state: bytes, *words: bytes) -> Status:
        """Be told when keys that this connection has read are changed."""
        redirect, prefixes, switches = None, [], set()
        for option in (options := Options(words)):
            if option == b"redirect":
                redirect = self._client_numbered(integer(options.value()))
            elif option == b"prefix":
                prefixes.append(options.value())
            elif option in (b"bcast", b"optin", b"optout", b"noloop"):
                switches.add(option.decode())
            else:
                raise CommandError(SYNTAX_ERROR)
        if state.lower() == b"off":
            stop_tracking(client)
            return OK
        if state.lower() != b"on":
            raise CommandError(SYNTAX_ERROR)
        client.db.store.require_layout(2, "client tracking")
        present = tracking_of(client)
        mode = _mode(present, switches, prefixes)
        tracking = present or Tracking(self._tracker, client, mode)
        if mode == "bcast":
            tracking.prefixes += _new_prefixes(tracking.prefixes, prefixes)
        tracking.mode, tracking.redirect = mode, redirect
        tracking.has_loop, tracking.is_broken = "noloop" not in switches, False
        self._tracker.add(tracking)
        client.tracking = tracking
        return OK

    def _client_numbered(self, number: int) -> Client:
        for client in self._connections.clients():
            if client.peer.id == number and client.reply.version:
                return client
        raise CommandError("ERR The client ID you want redirect to does not exist")


def _mode(present: Tracking | None, switches: set[str], prefixes: list[bytes]) -> str:
    modes = switches - {"noloop"}
    if prefixes and "bcast" not in modes:
        raise CommandError("ERR PREFIX option requires BCAST mode to be enabled")
    if present and (present.mode == "bcast") != ("bcast" in modes):
        raise CommandError(f"ERR You can't switch BCAST mode on/off {_SWITCH_FIRST} mode.")
    if "bcast" in modes and len(modes) > 1:
        raise CommandError("ERR OPTIN and OPTOUT are not compatible with BCAST")
    if len(modes) > 1:
        raise CommandError("ERR You can't specify both OPTIN mode and OPTOUT mode")
    if present and present.mode and modes and present.mode not in modes:
        raise CommandError(f"ERR You can't switch OPTIN/OPTOUT mode {_SWITCH_FIRST} mode.")
    return modes.pop() if modes else ""


def _new_prefixes(present: list[bytes], given: list[bytes]) -> list[bytes]:
    if len(present) + len(given) > _MOST_PREFIXES or any(len(p) > _LONGEST_PREFIX for p in given):
        raise CommandError(
            f"ERR a client may have {_MOST_PREFIXES} prefixes of up to {_LONGEST_PREFIX} bytes"
        )
    for what, pairs in [
        ("an existing", product(given, present)),
        ("another provided", combinations(given, 2)),
    ]:
        for one, other in pairs:
            if one.startswith(other) or other.startswith(one):
                raise CommandError(
                    f"ERR Prefix '{printable(one)}' overlaps with {what} prefix "
                    f"'{printable(other)}'. Prefixes for a single client must not overlap."
                )
    return given or ([] if b"" in present else [b""])


@command("CLIENT CACHING yes-or-no", arity=3, flags=NO_SCRIPT | LOADING)
def caching(client: Client, answer: bytes) -> Status:
    """Make the next command an exception to OPTIN or OPTOUT."""
    if not (tracking := tracking_of(client)):
        raise CommandError(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with "
            "OPTIN or OPTOUT mode enabled"
        )
    if not (mode := {b"yes": "optin", b"no": "optout"}.get(answer.lower())):
        raise CommandError(SYNTAX_ERROR)
    if tracking.mode != mode:
        raise CommandError(
            f"ERR CLIENT CACHING {answer.decode().upper()} is only valid when tracking is enabled "
            f"in {mode.upper()} mode."
        )
    tracking.is_next_excepted = tracking.is_excepted = True  # the latter within a transaction
    return OK


@command("CLIENT GETREDIR", arity=2, flags=NO_SCRIPT | LOADING)
def getredir(client: Client) -> int:
    """Get the id of the connection that is told instead: 0 for none, and -1 if tracking is off."""
    tracking = tracking_of(client)
    return tracking.redirect_id if tracking else -1


@command("CLIENT TRACKINGINFO", arity=2, flags=NO_SCRIPT | LOADING)
def trackinginfo(client: Client) -> dict[str, object]:
    """Describe this connection's tracking."""
    flags = {"off": True}
    if tracking := tracking_of(client):
        flags = {
            "on": True,
            tracking.mode: bool(tracking.mode),
            "caching-yes" if tracking.mode == "optin" else "caching-no": tracking.is_next_excepted,
            "noloop": not tracking.has_loop,
            "broken_redirect": tracking.is_broken,
        }
    return {
        "flags": Unordered(flag for flag, is_set in flags.items() if is_set),
        "redirect": getredir(client),
        "prefixes": sorted(tracking.prefixes) if tracking else [],
    }
