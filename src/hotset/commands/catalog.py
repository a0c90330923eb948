"""The command table, complete. Importing a family declares its commands."""

from hotset.commands import (  # noqa: F401
    admin,
    clients,
    cluster,
    connection,
    counters,
    diagnostics,
    expiry,
    info,
    introspection,
    items,
    items_admin,
    keyspace,
    presence,
    pubsub,
    replication,
    saving,
    scripting,
    strings,
    substrings,
    tracking,
    transactions,
)
from hotset.commands.routes import install_routes
from hotset.commands.table import COMMANDS

__all__ = ["COMMANDS"]

for _command in COMMANDS.values():
    if _command.subcommands:
        introspection.declare_help(_command)
install_routes()
