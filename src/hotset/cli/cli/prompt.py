"""The shell's interactive prompt: history, completion and help."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from hotset.cli.cli.console import Console
from hotset.commands.catalog import COMMANDS
from hotset.commands.dispatch.table import Command, Table
from hotset.errors import HotsetError

_LINE_USAGES = {
    "SET": "key value [ttl_ms]",
    "GET": "key",
    "DEL": "key",
    "EXISTS": "key",
    "INCR": "key",
    "MGET": "key [key ...]",
    "KEYS": "prefix*",
    "STATS": "",
    "PING": "",
    "AUTH": "password",
}
_HOLDS_PASSWORD = re.compile(
    r"""\W*(auth|hello\W.*auth|config\W.*(requirepass|password))\b""", re.I
)


def interact(console: Console) -> None:
    table = COMMANDS if console.target.protocol == "redis" else _line_table()
    session: PromptSession[str] = PromptSession(
        history=_history(), completer=_Completer(table), complete_while_typing=False
    )
    print("Tab completes, help lists the commands, and Ctrl-D leaves.")
    while True:
        database = f"[{console.target.database}]" if console.target.database else ""
        try:
            line = session.prompt(f"{console.target}{database}> ").strip()
            name, *rest = line.lower().split() or [""]
            if name in ("exit", "quit"):
                return
            if name == "help":
                print(_help(table, rest))
            elif line:
                for each in filter(str.strip, line.splitlines()):  # several, if pasted
                    console.run_line(os.fsencode(each))
        except EOFError:
            return
        except KeyboardInterrupt:
            pass
        except HotsetError as error:
            print(error)


def _line_table() -> Table:
    return {
        (key := name.lower().encode()): Command(name, usage, COMMANDS[key].summary, "line", 0)
        for name, usage in _LINE_USAGES.items()
    }


def _named(table: Table, words: list[str]) -> tuple[Command | None, int]:
    """The command that the first words name, and how many of them that took."""
    found, used = None, 0
    for word in words:
        if (key := os.fsencode(word.lower())) not in table:
            break
        found, used, table = table[key], used + 1, table[key].subcommands
    return found, used


def _help(table: Table, words: list[str]) -> str:
    command, _ = _named(table, words)
    if command and not command.subcommands:
        return f"{command.name} {command.usage}\n    {command.summary}"
    if words and not command:
        return "There is no such command. help lists them."
    listed = (command.subcommands if command else table).values()
    width = max(len(each.name) for each in listed)
    return "\n".join(sorted(f"{each.name:<{width}}  {each.summary}" for each in listed))


class _Completer(Completer):
    def __init__(self, table: Table) -> None:
        self._table = table

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        *words, partial = re.split(r"\s+", document.text_before_cursor.lstrip())
        words = words[1:] if words and words[0].lower() == "help" else words
        command, used = _named(self._table, words)
        if used == len(words) and (choices := command.subcommands if command else self._table):
            offers = {key.decode().upper(): each.summary for key, each in sorted(choices.items())}
        else:
            offers = dict.fromkeys(re.findall(r"\b[A-Z]+\b", command.usage if command else ""), "")
        for word, summary in offers.items():
            if word.startswith(partial.upper()):
                yield Completion(word, -len(partial), display_meta=summary)


class _PrivateHistory(FileHistory):
    def store_string(self, string: str) -> None:
        if not any(map(_HOLDS_PASSWORD.match, string.splitlines())):
            super().store_string(string)


def _history() -> History:
    try:
        state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
        path = state / "hotset" / "history"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o600)
    except (OSError, RuntimeError):  # there is no home, or it is read-only
        return InMemoryHistory()
    return _PrivateHistory(path)
