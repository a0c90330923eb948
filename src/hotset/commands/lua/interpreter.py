"""One Lua state, and the Python functions that the sandbox may call.

Lua reports a failed allocation by a jump that must never cross Python's frames. So Python is
entered only while the state holds at most MOST_BYTES, it adds at most that much again, and the
allocator's own limit is well above both. For the same reason no exception leaves these functions:
each returns a value, or None and an error's text.
"""

import hashlib
import logging
from collections.abc import Callable
from importlib import resources
from typing import Any, NoReturn

from lupa.lua51 import LuaRuntime

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.lua import bits, codecs, replies
from hotset.commands.lua.bridge import Bridge
from hotset.commands.lua.script import Script
from hotset.commands.lua.values import BYTES_PER_VALUE, MOST_BYTES, Crossing, ScriptError
from hotset.text import escape_controls

log = logging.getLogger("hotset.scripts")

_ALLOCATOR_LIMIT = 5 * MOST_BYTES
_MOST_COMPILED_BYTES = 2 * 1024**2  # of source; compiled functions count as the script's memory
_BYTES_PER_FUNCTION = 500
_LOG_LEVELS = (logging.DEBUG, logging.DEBUG, logging.INFO, logging.WARNING)
_LONGEST_LOG_LINE = 1024


class Interpreter:
    def __init__(self, client: Client) -> None:
        self._bridge = Bridge(client, self)
        self._compiled: dict[bytes, object] = {}
        self._compiled_bytes = 0
        self._runtime = LuaRuntime(
            encoding=None,
            register_eval=False,
            register_builtins=False,
            unpack_returned_tuples=True,
            attribute_filter=_no_attributes,
            max_memory=_ALLOCATOR_LIMIT,
        )
        functions: dict[str, Callable[..., object]] = {
            "setresp": self._set_version,
            "sha1hex": _sha1hex,
            "log": _log,
            "encode_json": lambda value=None, *_: codecs.encode_json(self._crossing(), value),
            "decode_json": lambda *words: codecs.decode_json(self._crossing(), *words[:2]),
            "pack": lambda *values: codecs.pack(self._crossing(), *values),
            "unpack": lambda *words: codecs.unpack(self._crossing(), *words[:1]),
        }
        host = {
            **{name.encode(): _guarded(function) for name, function in functions.items()},
            b"bit": {name.encode(): _guarded(each) for name, each in bits.FUNCTIONS.items()},
            b"call": self._bridge.call,
            b"is_overdue": self._bridge.is_overdue,
            b"most_bytes": MOST_BYTES,
        }
        modules = {name.encode(): self._load(name) for name in ("limits", "patterns", "standard")}
        self._compile, self._launch = self._load("sandbox")(
            *(self._runtime.table_from(each, recursive=True) for each in (host, modules))
        )

    def _load(self, name: str) -> Any:
        source = resources.files(__package__).joinpath(f"{name}.lua").read_bytes()
        return self._runtime.compile(source, name=f"={name}")

    def compile(self, source: bytes) -> object:
        function, problem = self._compile(source)
        if problem:
            problem = replies.as_line(problem)
            raise CommandError(f"ERR Error compiling script (new function): {problem}")
        self._compiled_bytes += len(source) + _BYTES_PER_FUNCTION
        if self._compiled_bytes > _MOST_COMPILED_BYTES:
            self._compiled, self._compiled_bytes = {}, len(source)
        self._compiled[source] = function
        return function

    def run(
        self,
        client: Client,
        script: Script,
        words: tuple[bytes, ...],
        keys: int,
        is_read_only: bool,
    ) -> object:
        function = self._compiled.get(script.source) or self.compile(script.source)
        is_read_only = is_read_only or script.is_read_only
        return self._bridge.run(client, self._launch, function, words, keys, is_read_only)

    def _crossing(self) -> Crossing:
        return Crossing(self._runtime, self._bridge.is_overdue)

    # For the bridge

    def in_a_table(self, words: tuple[bytes, ...]) -> object:
        if sum(map(len, words)) + BYTES_PER_VALUE * len(words) > MOST_BYTES:
            raise CommandError(f"ERR a script's arguments may have {MOST_BYTES >> 20} MiB")
        return self._runtime.table_from(words)

    def as_words(self, arguments: tuple[object, ...]) -> tuple[bytes, ...]:
        return tuple(map(replies.as_word, arguments))

    def value_for(self, reply: object) -> object:
        try:
            if not isinstance(reply, Exception):
                return self._crossing().to_lua(replies.as_plain(reply, self._bridge.version))
        except Exception as error:
            reply = error
        if isinstance(reply, CommandError):
            return None, str(reply).encode(errors="surrogateescape")
        return None, b"ERR %b" % _cause(reply)

    def reply_for(self, result: Any) -> object:
        if isinstance(result, tuple):
            problem, line = result
            place = f":{line}" if line else ""  # a tail call leaves no trace of its line
            return CommandError(f"{replies.as_line(problem)} script: on @user_script{place}.")
        try:
            return replies.as_reply(result, self._bridge.version, self._crossing())
        except ScriptError as error:
            return CommandError(f"ERR {error}")

    def _set_version(self, version: object = None, *_: object) -> None:
        if version not in (2, 3):
            raise ScriptError("RESP version must be 2 or 3.")
        self._bridge.version = 2 if version == 2 else 3


def _no_attributes(*_: object) -> NoReturn:
    raise AttributeError


def _guarded(function: Callable[..., object]) -> Callable[..., object]:
    def call(*arguments: object) -> object:
        try:
            return function(*arguments)
        except Exception as error:
            return None, _cause(error)

    return call


def _cause(error: Exception) -> bytes:
    if not isinstance(error, ScriptError):
        log.error("a script's call failed", exc_info=error)
        return b"internal error; the server's log has the cause"
    return str(error).encode(errors="backslashreplace")


def _sha1hex(*values: object) -> bytes:
    if len(values) != 1:
        raise ScriptError("wrong number of arguments")
    return hashlib.sha1(_as_text(values[0]), usedforsecurity=False).hexdigest().encode()


def _log(level: object = None, *parts: object) -> None:
    if not parts:
        raise ScriptError("redis.log() requires two arguments or more.")
    if type(level) is not int or level not in range(len(_LOG_LEVELS)):
        raise ScriptError("Invalid log level.")
    text = b" ".join(_as_text(part)[:_LONGEST_LOG_LINE] for part in parts)[:_LONGEST_LOG_LINE]
    log.log(_LOG_LEVELS[level], "%s", escape_controls(text))


def _as_text(value: Any) -> bytes:
    if type(value) in (int, float):
        return b"%.14g" % value
    return value if type(value) is bytes else b""
