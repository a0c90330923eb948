"""`hotset cli`, the shell: one command from the arguments, many from a pipe, or a prompt.

- `prompt`: history, completion and help, on a terminal.
- `console`: runs each command, follows redirections and reconnects.
- `connection`: the socket to one server.
- `resp`: encodes commands, and parses replies with their exact types.
- `display`: prints replies.
"""

import argparse
import codecs
import io
import os
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import cast

from hotset.cli.cli.console import Console
from hotset.cli.common.flags import add_target_flags, chosen_target
from hotset.errors import HotsetError


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    add_target_flags(parser, ("redis", "line"))
    parser.add_argument(
        "--raw",
        action=argparse.BooleanOptionalAction,
        default=not sys.stdout.isatty(),
        help="print replies without quotes or numbering; the default unless on a terminal",
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, help="run this, and exit")
    parser.epilog = "The exit status is 1 if any reply was an error."
    flags = parser.parse_args(words)
    with closing(Console(chosen_target(flags), raw=flags.raw)) as console:
        if flags.command:
            return int(not console.run([os.fsencode(word) for word in flags.command]))
        if not sys.stdin.isatty():
            lines = _lines(cast("io.BufferedReader", sys.stdin.buffer))
            failures = sum(not console.run_line(line) for line in lines if line.strip())
            return int(failures > 0)
        from hotset.cli.cli.prompt import interact  # slow to import, and needed only here

        interact(console)
    return 0


def _lines(stream: io.BufferedReader) -> Iterator[bytes]:
    """UTF-16 is converted. Anything else passes byte for byte, since values may be binary."""
    start = stream.peek(2)[:2]
    if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0), "utf-8")
    try:
        for line in io.TextIOWrapper(stream, encoding, errors="surrogateescape"):
            yield line.lstrip("\ufeff").rstrip("\n\x1a").encode(errors="surrogateescape")
    except UnicodeError as error:
        raise HotsetError(f"the input cannot be decoded: {error}") from None
