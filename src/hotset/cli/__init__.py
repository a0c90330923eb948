"""The `hotset` command. Each subcommand is a module whose `run` takes a parser and the words."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from hotset import __version__
from hotset.errors import HotsetError

# Only the chosen one is imported, so the server does not carry the shell's libraries.
_SUBCOMMANDS = {
    "serve": ("serve", "run the cache server"),
    "cli": ("shell", "send commands to a server"),
    "bench": ("bench", "measure a server's throughput and latency"),
    "simulate": ("simulate", "replay a trace at several sizes and policies"),
    "dump": ("dump", "write a server's or a named store's entries to a file"),
    "load": ("restore", "load entries from a file, or from a live Redis"),
    "check": ("check", "verify or repair a data folder"),
    "cluster": ("cluster", "show a cluster's nodes, or drain one"),
    "top": ("top", "watch a server or a named store"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(prog="hotset", description="A fast cache.")
    parser.add_argument("--version", action="version", version=f"hotset {__version__}")
    choices = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")
    for name, (_, summary) in _SUBCOMMANDS.items():
        choices.add_parser(name, help=summary)
    name = parser.parse_args(words[:1]).subcommand
    module_name, summary = _SUBCOMMANDS[name]
    try:
        if sys.platform != "linux":
            raise HotsetError("the server and its tools need Linux")
        status: int = _imported(module_name).run(
            argparse.ArgumentParser(
                prog=f"hotset {name}",
                description=summary[0].upper() + summary[1:] + ".",
                add_help=False,
                allow_abbrev=False,
            ),
            words[1:],
        )
    except HotsetError as error:
        print(f"hotset {name}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Whoever read the output has gone; the flush at exit must not complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _imported(name: str) -> ModuleType:
    """Modules last as long as the process, so looking for garbage in them only slows its start."""
    gc.disable()
    try:
        return import_module(f"hotset.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()
