"""What a server's error reply means to a tool: a refusal to explain, or a redirection to follow."""

import re
from typing import NamedTuple

from hotset.text import escape_controls

# For one command, so that nodes that disagree cannot pass it round for ever.
MOST_REDIRECTIONS = 5
_REDIRECTION = re.compile(rb"(MOVED|ASK) \d+ \[?([\w.:%-]*)\]?:(\d{1,5})")


class Redirection(NamedTuple):
    """Where a cluster's node says that a key is."""

    host: str  # empty if it is the host of the node that replied
    port: int
    needs_asking: bool  # whether ASKING must be sent before the command


def redirection_in(error: bytes) -> Redirection | None:
    if found := _REDIRECTION.fullmatch(error):
        return Redirection(found[2].decode(), int(found[3]), needs_asking=found[1] == b"ASK")
    return None


def describe_refusal(error: bytes) -> str:
    """An error reply as text that is safe to print, with the flag that may help."""
    text = escape_controls(error.strip().removeprefix(b"-"))
    return f"{text} Give --password or --password-file." if text.startswith("NOAUTH") else text
