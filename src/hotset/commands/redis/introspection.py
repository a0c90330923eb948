"""COMMAND and the HELP subcommands: the command table, in the forms that clients read."""

import re
from collections.abc import Iterator

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError, Status, Unordered
from hotset.commands.dispatch.table import (
    ADMIN,
    COMMANDS,
    FAST,
    LOADING,
    OWN_FLAGS,
    READ,
    WRITE,
    Command,
    Family,
    Flag,
)

_USAGE_TOKEN = re.compile(r"[\[\]|]|[^\s\[\]|]+")
_KEY_NAMES = {"key", "newkey", "source", "destination"}
_GROUP_CATEGORIES = {
    "string": "@string",
    "generic": "@keyspace",
    "connection": "@connection",
    "pubsub": "@pubsub",
    "scripting": "@scripting",
    "transactions": "@transaction",
}

Argument = dict[str, object]

family = Family("server")
command = family.command


@command("COMMAND", arity=-1, flags=LOADING)
def command_(client: Client) -> list[object]:
    """Describe all commands."""
    return [_info(each) for each in COMMANDS.values()]


@command("COMMAND COUNT", arity=2, flags=LOADING)
def count(client: Client) -> int:
    """Count the commands."""
    return len(COMMANDS)


@command("COMMAND LIST", arity=2, flags=LOADING)
def list_(client: Client) -> list[str]:
    """Name the commands."""
    return [each.label for top in COMMANDS.values() for each in (top, *top.subcommands.values())]


@command("COMMAND INFO [name [name ...]]", arity=-2, flags=LOADING)
def info(client: Client, *names: bytes) -> list[object]:
    """Give the arity, flags and key positions of commands."""
    _check_count(names)
    return [found and _info(found) for found in map(_named, names or COMMANDS)]


@command("COMMAND DOCS [name [name ...]]", arity=-2, flags=LOADING)
def docs(client: Client, *names: bytes) -> dict[str, object]:
    """Give the summary and arguments of commands."""
    _check_count(names)
    return {found.label: _docs(found) for found in map(_named, names or COMMANDS) if found}


@command("COMMAND GETKEYS command [argument [argument ...]]", arity=-3, flags=LOADING)
def getkeys(client: Client, *words: bytes) -> list[bytes]:
    """Pick out the keys in a request."""
    found = COMMANDS.get(words[0].lower())
    if found and found.subcommands and len(words) > 1:
        found = found.subcommands.get(words[1].lower())
    if not found:
        raise CommandError("ERR Invalid command specified")
    if not (found.keys.step or Flag.MOVABLEKEYS in found.flags):
        raise CommandError("ERR The command has no key arguments")
    if not found.accepts(len(words)):
        raise CommandError("ERR Invalid number of arguments specified for command")
    return list(found.keys_among(words))


def declare_help(container: Command) -> None:
    def help_(client: Client) -> list[Status]:
        lines = [f"{container.name} has these subcommands:"]
        for each in container.subcommands.values():
            lines += [f"{each.name.split()[1]} {each.usage}".strip(), f"    {each.summary}"]
        return [Status(line) for line in lines]

    Family(container.group).declare(
        f"{container.name} HELP", help_, "List these subcommands.", arity=2, flags=LOADING
    )


def _check_count(names: tuple[bytes, ...]) -> None:
    """Each name of a few bytes asks for a reply of hundreds."""
    if len(names) > 1024:
        raise CommandError("ERR name at most 1024 commands, or none to get them all")


def _named(label: bytes) -> Command | None:
    name, bar, subcommand = label.lower().partition(b"|")
    found = COMMANDS.get(name)
    return found.subcommands.get(subcommand) if found and bar else found


def _info(described: Command) -> list[object]:
    flags = described.flags
    categories = [
        _GROUP_CATEGORIES.get(described.group),
        "@read" if READ in flags else "@write" if WRITE in flags else None,
        "@admin" if ADMIN in flags else None,
        "@fast" if FAST in flags else "@slow",
    ]
    return [
        described.label,
        described.arity,
        Unordered(Status(str(flag.name).lower()) for flag in flags & ~OWN_FLAGS),
        *described.keys,
        Unordered(Status(category) for category in categories if category),
        Unordered(),  # tips for cluster clients
        Unordered([_key_spec(described)] if described.keys.step else []),
        [_info(each) for each in described.subcommands.values()],
    ]


def _key_spec(described: Command) -> dict[str, object]:
    first, last, step = described.keys
    access = ["RW", "access", "update"] if WRITE in described.flags else ["RO", "access"]
    return {
        "flags": Unordered(map(Status, access)),
        "begin_search": {"type": "index", "spec": {"index": first}},
        "find_keys": {
            "type": "range",
            "spec": {"lastkey": last if last < 0 else last - first, "keystep": step, "limit": 0},
        },
    }


def _docs(described: Command) -> dict[str, object]:
    # "since" is the Redis version that has the command: redis-cli hides newer ones.
    docs: dict[str, object] = {
        "summary": described.summary,
        "since": "1.0.0",
        "group": described.group,
    }
    if described.usage:
        docs["arguments"] = _alternatives(iter(_USAGE_TOKEN.findall(described.usage)))[0]
    if described.subcommands:
        docs["subcommands"] = {each.label: _docs(each) for each in described.subcommands.values()}
    return docs


def _alternatives(tokens: Iterator[str]) -> list[list[Argument]]:
    """Read a usage up to its closing bracket, as sequences that were parted by bars."""
    alternatives: list[list[Argument]] = [[]]
    for token in tokens:
        if token == "]":
            break
        if token == "|":
            alternatives.append([])
        elif token == "[":
            _add_optional(alternatives[-1], _alternatives(tokens))
        elif token.isupper():
            alternatives[-1].append({"name": token.lower(), "type": "pure-token", "token": token})
        elif token in _KEY_NAMES:
            alternatives[-1].append({"name": token, "type": "key", "key_spec_index": 0})
        else:
            alternatives[-1].append({"name": token, "type": "string"})
    return alternatives


def _add_optional(sequence: list[Argument], alternatives: list[list[Argument]]) -> None:
    *repeated, last = alternatives[0]
    if last["name"] == "...":
        sequence[-len(repeated) :] = [_flagged(_block(repeated), "multiple")]
    elif len(alternatives) == 1:
        sequence.append(_flagged(_block(alternatives[0]), "optional"))
    else:
        choices = [_block(alternative) for alternative in alternatives]
        choice = {"name": "choice", "type": "oneof", "arguments": choices}
        sequence.append(_flagged(dict(choice), "optional"))


def _block(sequence: list[Argument]) -> Argument:
    if len(sequence) == 1:
        return sequence[0]
    return {"name": sequence[0]["name"], "type": "block", "arguments": sequence}


def _flagged(argument: Argument, flag: str) -> Argument:
    present = argument.get("flags")
    others = present if isinstance(present, Unordered) else []
    return argument | {"flags": Unordered([Status(flag), *others])}
