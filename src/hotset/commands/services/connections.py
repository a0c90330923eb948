"""What commands, replication and a cluster need of the server's open connections."""

from typing import Protocol

from hotset.commands.dispatch.client import Client


class Connections(Protocol):
    def clients(self) -> list[Client]:
        """Those of every protocol but HTTP. Any thread may ask."""

    def disconnect(self, client: Client) -> None:
        """Close its connection at once. Any thread may ask."""

    async def wait_for_running_requests(self) -> None:
        """Return once every request that was being run has finished."""
