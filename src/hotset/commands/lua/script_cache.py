"""The scripts that the server knows, by their SHA-1. Lua itself is loaded with the first."""

import hashlib
import threading
from typing import TYPE_CHECKING, NamedTuple

from hotset.caches.local.cache import Cache
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, printable

if TYPE_CHECKING:
    from hotset.commands.lua.interpreter import Interpreter

LONGEST_SCRIPT = 1024**2
_MOST_LOADED_BYTES = 64 * 1024**2
_BYTES_PER_SCRIPT = 300  # besides its source
# Some programs put their arguments into the source, so EVAL's scripts are kept only for a while.
_MOST_RECENT = 500
_MOST_RECENT_BYTES = 8 * 1024**2
_READ_ONLY_FLAG = b"no-writes"
_FLAGS = {_READ_ONLY_FLAG, b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"}


class Script(NamedTuple):
    sha: bytes
    source: bytes
    is_read_only: bool


class Scripts:
    """Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._interpreter: Interpreter | None = None
        self._loaded: dict[bytes, Script] = {}
        self._loaded_bytes = 0
        self._recent = Cache[bytes, Script](
            _MOST_RECENT, max_bytes=_MOST_RECENT_BYTES, sizeof=lambda script: len(script.source)
        )

    def find(self, sha: bytes) -> Script | None:
        return (
            self._loaded.get(sha) or self._recent.get(sha.lower()) or self._loaded.get(sha.lower())
        )

    def learn(self, client: Client, source: bytes) -> Script:
        if len(source) > LONGEST_SCRIPT:
            raise CommandError(f"ERR the script is longer than {LONGEST_SCRIPT} bytes")
        sha = hashlib.sha1(source, usedforsecurity=False).hexdigest().encode()
        if not (script := self.find(sha)):
            script = _without_shebang(sha, source)
            self.interpreter_for(client).compile(script.source)
            self._recent[sha] = script
        return script

    def keep(self, script: Script) -> None:
        """Until `flush`."""
        with self._lock:
            size = 0 if script.sha in self._loaded else len(script.source) + _BYTES_PER_SCRIPT
            if self._loaded_bytes + size > _MOST_LOADED_BYTES:
                raise CommandError("OOM the loaded scripts have reached 64 MiB; use SCRIPT FLUSH")
            self._loaded[script.sha] = script
            self._loaded_bytes += size

    def flush(self) -> None:
        with self._lock:
            self._loaded, self._loaded_bytes = {}, 0
            self._recent.clear()

    def interpreter_for(self, client: Client) -> "Interpreter":
        if self._interpreter:
            return self._interpreter
        from hotset.commands.lua.interpreter import Interpreter

        with self._lock:
            self._interpreter = self._interpreter or Interpreter(client)
            return self._interpreter


def _without_shebang(sha: bytes, source: bytes) -> Script:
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
