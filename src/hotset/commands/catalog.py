"""The command table, complete. Importing a family declares its commands."""

from hotset.commands.dispatch.native_table import build_native_table
from hotset.commands.dispatch.table import COMMANDS
from hotset.commands.http import inspection  # noqa: F401
from hotset.commands.http import storage as http_storage  # noqa: F401
from hotset.commands.memcached import admin, storage  # noqa: F401
from hotset.commands.redis import (  # noqa: F401
    client,
    cluster,
    connection,
    counters,
    diagnostics,
    expiry,
    flushing,
    info,
    introspection,
    keys,
    keyspace,
    persistence,
    pubsub,
    replication,
    scripting,
    server,
    strings,
    substrings,
    tracking,
    transactions,
)

__all__ = ["COMMANDS"]

for _command in COMMANDS.values():
    if _command.subcommands:
        introspection.declare_help(_command)
build_native_table()
