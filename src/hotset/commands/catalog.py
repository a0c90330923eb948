"""The command table, complete. Importing a family declares its commands."""

from hotset.commands import (  # noqa: F401
    admin,
    clients,
    connection,
    counters,
    diagnostics,
    expiry,
    info,
    introspection,
    keyspace,
    presence,
    strings,
    substrings,
)
from hotset.commands.table import COMMANDS, every_command

__all__ = ["COMMANDS"]

for _command in COMMANDS.values():
    if _command.subcommands:
        introspection.declare_help(_command)
for _number, _command in enumerate(every_command()):
    _command.number = _number
