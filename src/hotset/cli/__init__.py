"""The `hotset` command. Each subcommand is the module or package of the same name.

- `serve`: runs the server.
- `cli`: the shell, which sends commands to a server.
- `bench`: measures a server's throughput and latency.
- `simulate`: replays a trace at several sizes and policies.
- `dump`: writes entries to a file.
- `load`: reads entries from a file or a live Redis.
- `check`: verifies or repairs a data folder.
- `cluster`: shows a cluster's nodes, or drains one.
- `top`: shows live statistics.
- `stores`: lists the named stores, or resizes or destroys one.
- `common`: the flags and the connections that several of them share.

A subcommand has a function `run(parser, words)`, which adds its flags to the parser, parses the
words and returns the exit status. It reports a failure by raising `HotsetError`. Only the chosen
subcommand is imported, so the server never imports the tools' libraries.
"""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from hotset import __version__
from hotset.errors import HotsetError

_SUBCOMMANDS = {
    "serve": "run the cache server",
    "cli": "send commands to a server",
    "bench": "measure a server's throughput and latency",
    "simulate": "replay a trace at several sizes and policies",
    "dump": "write a server's or a named store's entries to a file",
    "load": "load entries from a file, or from a live Redis",
    "check": "verify or repair a data folder",
    "cluster": "show a cluster's nodes, or drain one",
    "top": "watch a server or a named store",
    "stores": "list this user's named stores, or resize or destroy one",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `hotset` command.

    Args:
        arguments: The words after the program's name. By default, those of this process.

    Returns:
        The exit status: 0 for success, 1 for a failure, 130 after Ctrl-C, and 141 if the reader
        of the output has gone.

    Raises:
        SystemExit: For `--help`, `--version` or a wrong flag, as argparse does.
    """
    words = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(prog="hotset", description="A fast cache.")
    parser.add_argument("--version", action="version", version=f"hotset {__version__}")
    choices = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")
    for name, summary in _SUBCOMMANDS.items():
        choices.add_parser(name, help=summary)
    name = parser.parse_args(words[:1]).subcommand
    summary = _SUBCOMMANDS[name]
    try:
        if sys.platform != "linux":
            raise HotsetError("the server and its tools need Linux")
        # On a free-threaded build the server's modules turn the GIL on, as they are meant to.
        warnings.filterwarnings("ignore", "The global interpreter lock", RuntimeWarning)
        status: int = _imported(name).run(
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
    """Import a subcommand with the garbage collector off, since modules are never garbage."""
    gc.disable()
    try:
        return import_module(f"hotset.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()
