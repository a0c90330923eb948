"""The scripts that the server knows, by their SHA-1. Lua itself is loaded with the first."""

import hashlib
import threading
from typing import TYPE_CHECKING

from hotset.caches.local.cache import Cache
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.lua.script import Script, parse_script

if TYPE_CHECKING:  # a server that runs no script need not hold Lua
    from hotset.commands.lua.interpreter import Interpreter

LONGEST_SCRIPT = 1024**2
_MOST_LOADED_BYTES = 64 * 1024**2
_BYTES_PER_SCRIPT = 300  # besides its source
# Some programs put their arguments into the source, so EVAL's scripts are kept only for a while.
_MOST_RECENT = 500
_MOST_RECENT_BYTES = 8 * 1024**2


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
            script = parse_script(sha, source)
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
