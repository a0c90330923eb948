"""The command table, complete. Importing a family declares its commands."""

from hotset.commands import (  # noqa: F401
    admin,
    clients,
    connection,
    counters,
    expiry,
    info,
    introspection,
    keyspace,
    presence,
    strings,
    substrings,
)
from hotset.commands.table import COMMANDS

__all__ = ["COMMANDS"]

for _command in COMMANDS.values():
    if _command.subcommands:
        introspection.declare_help(_command)
