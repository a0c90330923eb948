"""A script as the server keeps it, with what its shebang line says."""

from typing import NamedTuple

from hotset.commands.dispatch.results import CommandError, printable

_READ_ONLY_FLAG = b"no-writes"
_FLAGS = {_READ_ONLY_FLAG, b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"}


class Script(NamedTuple):
    sha: bytes
    source: bytes
    is_read_only: bool


def parse_script(sha: bytes, source: bytes) -> Script:
    if not source.startswith(b"#!"):
        return Script(sha, source, is_read_only=False)
    line, newline, rest = source.partition(b"\n")
    engine, *options = line[2:].split() or [b""]
    if engine != b"lua":
        raise CommandError(f"ERR Could not find scripting engine '{printable(engine)}'")
    flags = {flag for each in options for flag in each.removeprefix(b"flags=").split(b",") if flag}
    if unknown := flags - _FLAGS:
        raise CommandError(f"ERR Unexpected flag in script shebang: {printable(unknown.pop())}")
    return Script(sha, newline + rest, _READ_ONLY_FLAG in flags)
