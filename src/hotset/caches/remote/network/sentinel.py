"""Finds a service's primary through its Sentinels, as their guide for clients describes.

Every new connection asks the Sentinels for the address, and then asks that server for its role,
since a Sentinel's answer can be out of date. A Sentinel closes a server's connections when it
demotes it, so a failover leads to new connections, and those find the new primary.
"""

from collections.abc import Callable
from typing import Any

import redis

from hotset.caches.remote.network.pool import FAILURES, reraise_interruption_behind
from hotset.caches.remote.network.urls import Address, Service


class Sentinels:
    """Makes redis-py connections that lead to the primary. `on_failover` is told of a new one.

    `plain_class` and `options` are those of a connection to a fixed address.
    """

    def __init__(
        self,
        service: Service,
        plain_class: Any,
        options: dict[str, Any],
        on_failover: Callable[[], None],
    ) -> None:
        self._name, self._addresses = service.name, service.sentinels
        self._plain_class, self._on_failover = plain_class, on_failover
        own = {"username": service.username, "password": service.password}
        self._options = options | own | {"db": 0, "client_name": None}
        self._primary: Address | None = None

    def connection_class(self) -> Any:
        find_primary = self._find_primary

        class PrimaryConnection(self._plain_class):  # type: ignore[misc,name-defined]
            def __init__(self, **options: Any) -> None:
                super().__init__(**options, redis_connect_func=_log_in_to_primary)

            def _connect(self) -> Any:
                self.host, self.port = find_primary()
                return super()._connect()

        return PrimaryConnection

    def _find_primary(self) -> Address:
        problems = []
        for address in (addresses := self._addresses):
            try:
                primary = self._ask(address)
            except FAILURES as error:
                reraise_interruption_behind(error)
                problems.append(f"{address[0]}:{address[1]}: {str(error).rstrip('.')}")
                continue
            self._addresses = sorted(addresses, key=lambda each: each != address)
            last, self._primary = self._primary, primary
            if last not in (None, primary):
                self._on_failover()
            return primary
        raise redis.ConnectionError(f"no Sentinel gave the primary ({'; '.join(problems)})")

    def _ask(self, address: Address) -> Address:
        sentinel = self._plain_class(**self._options | {"host": address[0], "port": address[1]})
        try:
            sentinel.send_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._name)
            reply = sentinel.read_response()
        except redis.AuthenticationError:
            raise redis.ConnectionError("the URL needs its right ?sentinel_password=") from None
        finally:
            sentinel.disconnect()
        if reply is None:
            raise redis.ResponseError(f"it knows no service named {self._name!r}")
        return reply[0].decode(), int(reply[1])


def _log_in_to_primary(connection: Any) -> None:
    connection.on_connect()
    connection.send_command("ROLE")
    if connection.read_response()[0] != b"master":
        address = f"{connection.host}:{connection.port}"
        raise redis.ConnectionError(f"a Sentinel gave {address}, which is not a primary")
