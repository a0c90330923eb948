"""Rewrites the command tables in reference/commands.md. Run it with `make docs`."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from hotset.commands.catalog import COMMANDS
from hotset.commands.dispatch.table import ITEM_COMMANDS, Command

PAGE = Path(__file__).parent / "reference/commands.md"
TITLES = {
    "string": "Strings",
    "generic": "Keys",
    "transactions": "Transactions",
    "scripting": "Scripts",
    "pubsub": "Pub/sub",
    "connection": "Connections",
    "server": "The server",
    "replication": "Replication",
    "cluster": "The cluster",
}


def redis_lines() -> Iterator[str]:
    groups: defaultdict[str, list[Command]] = defaultdict(list)
    for parent in COMMANDS.values():
        members = [parent] * bool(parent.handler) + list(parent.subcommands.values())
        groups[parent.group] += [each for each in members if not each.name.endswith(" HELP")]
    for group in sorted(groups, key=list(TITLES).index):
        yield from (f"### {TITLES[group]}", "", "| Command | What it does |", "|---|---|")
        for each in sorted(groups[group], key=lambda command: command.name):
            syntax = f"{each.name} {each.usage}".strip().replace("|", r"\|")
            yield f"| `{syntax}` | {each.summary} |"
        yield ""


def memcached_lines() -> Iterator[str]:
    yield from ("| Command | What it does |", "|---|---|")
    for name, each in sorted(ITEM_COMMANDS.items()):
        if name != b"auth":  # which a client sends as a set
            yield f"| `{name.decode()}` | {each.summary} |"


def generated(text: str) -> str:
    for name, lines in ("redis", redis_lines()), ("memcached", memcached_lines()):
        start, end = f"<!-- {name} commands -->\n", f"<!-- end of {name} commands -->"
        before, _, after = re.split(f"{start}(.*){end}", text, flags=re.DOTALL)
        text = before + start + "".join(f"{line}\n" for line in lines) + end + after
    return text


if __name__ == "__main__":
    PAGE.write_text(generated(PAGE.read_text()))
