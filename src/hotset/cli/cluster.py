"""`hotset cluster`: shows a cluster's nodes, or moves everything off one."""

import argparse
import sys
import time
from typing import Any

import msgspec

from hotset.cli.common.client import Client, error_in
from hotset.cli.common.flags import add_target_flags, chosen_target
from hotset.errors import HotsetError
from hotset.text import escape_controls
from hotset.units import counted, format_size

Status = dict[str, Any]

_REPLY_SECONDS = 10
_POLL_SECONDS = 0.2


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.add_argument(
        "action",
        choices=("status", "drain"),
        help="show the cluster as this node sees it, or hand over this node's slots and copies",
    )
    add_target_flags(parser, ("redis",))
    parser.add_argument("--json", action="store_true", help="print the status as JSON")
    parser.epilog = (
        "The exit status is 1 if the node is not serving, a slot has no owner, "
        "or another node cannot be reached."
    )
    flags = parser.parse_args(words)
    with Client(chosen_target(flags), _REPLY_SECONDS) as server:
        if flags.action == "drain":
            _drain(server)
        status = _status(server)
    print(msgspec.json.encode(status).decode() if flags.json else _show(status))
    return int(status["state"] != "ok" or any(node["problem"] for node in status["nodes"]))


def _call(server: Client, subcommand: bytes) -> Any:
    (reply,) = server.pipeline([[b"CLUSTER", subcommand]])
    if error_in(reply).endswith(b"support disabled"):
        raise HotsetError("the server is in no cluster")
    return server.checked(reply)


def _status(server: Client) -> Status:
    return msgspec.json.decode(_call(server, b"STATUS"), type=Status)


def _drain(server: Client) -> None:
    _check_can_drain(_status(server))
    _call(server, b"DRAIN")
    shown = None
    while True:
        _check_can_drain(status := _status(server))
        left = sum(n["slots"] + n["copied_slots"] for n in status["nodes"] if n["is_self"])
        if not left:
            return
        if left != shown:
            print(f"{counted(left, 'slot')} to hand over or copy", file=sys.stderr)
            shown = left
        time.sleep(_POLL_SECONDS)


def _check_can_drain(status: Status) -> None:
    if not status["is_serving"]:
        raise HotsetError("the node has no valid lease from etcd")
    if all(node["is_self"] or node["is_draining"] or node["problem"] for node in status["nodes"]):
        raise HotsetError("there is no other node to take the slots")


def _show(status: Status) -> str:
    rows = [("NODE", "ADDRESS", "SLOTS", "COPIES", "LAG", "")]
    rows += [_row(node) for node in sorted(status["nodes"], key=lambda node: node["address"])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(escape_controls(line.encode()) for line in [_summary(status), *lines])


def _summary(status: Status) -> str:
    if not status["is_serving"]:
        state = "this node has no valid lease from etcd, so what follows may be out of date"
    elif status["unserved_slots"]:
        state = f"{counted(status['unserved_slots'], 'slot')} with no owner"
    elif count := sum(bool(node["problem"]) for node in status["nodes"]):
        state = f"this node cannot reach {count} of them"
    else:
        state = "all slots are served" + ("" if status["is_settled"] else ", and some are moving")
        if status.get("is_frozen"):
            state = "all slots are served, but none can move until etcd is back"
    return f'Cluster "{status["name"]}", {counted(len(status["nodes"]), "node")}: {state}.'


def _row(node: Status) -> tuple[str, str, str, str, str, str]:
    lag = "-" if node["lag_bytes"] is None else format_size(node["lag_bytes"])
    notes = [
        node["is_self"] and "this node",
        node["is_draining"] and "draining",
        node["problem"] and f"unreachable: {node['problem']}",
    ]
    counts = str(node["slots"]), str(node["copied_slots"])
    return node["id"][:8], node["address"], *counts, lag, ", ".join(filter(None, notes))
