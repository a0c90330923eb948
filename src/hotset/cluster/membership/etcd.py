"""A client for the part of etcd's v3 API that a cluster needs, through etcd's JSON gateway."""

import asyncio
import re
import ssl
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import httpx

from hotset.commands.dispatch.results import one_line
from hotset.errors import HotsetError
from hotset.replication.link import describe

Json = dict[str, Any]

_LEASE_NOT_FOUND = 5  # gRPC's NOT_FOUND
# A token ends when it is old, and when etcd starts again or its users change.
_NEEDS_LOGIN = ("invalid auth token", "revision of auth store is old", "user name is empty")
_PERMANENT_FAILURES = (
    "authentication failed",
    "permission denied",
    "user name is empty",
    "CommonName",
    "space exceeded",
)
_LONGEST_WATCH_SECONDS = 60  # since one whose server has vanished would never end


class EtcdError(HotsetError):
    """There was no answer, so a change may have been made, or may yet be."""

    url = ""  # of the member that was asked


class EtcdRefusal(EtcdError):
    """etcd refused for a reason that trying again will not change."""


class LeaseLost(HotsetError):
    """The lease has expired or was revoked."""


class Pair(NamedTuple):
    """A key and its value, with the revisions at which it was created and last changed."""

    key: str
    value: bytes
    created: int
    changed: int


class Etcd:
    """Calls one member of an etcd cluster. After a failure, the next call goes to the next URL."""

    def __init__(self, urls: Sequence[str], tls: ssl.SSLContext, timeout: float) -> None:
        parts = [urlsplit(url) for url in urls]
        self._urls = [f"{part.scheme}://{part.netloc.rpartition('@')[2]}" for part in parts]
        self._user = next(
            (
                {"name": unquote(part.username), "password": unquote(part.password or "")}
                for part in parts
                if part.username
            ),
            None,
        )
        self._timeout = timeout
        self._client = httpx.AsyncClient(verify=tls, timeout=None, trust_env=False)
        self._headers: dict[str, str] = {}
        self._needs_login = bool(self._user)

    async def close(self) -> None:
        await self._client.aclose()

    async def grant(self, seconds: int) -> tuple[str, int]:
        """Create a lease. Return its id and its TTL, which etcd may have made longer."""
        reply = await self._call("lease/grant", {"TTL": seconds})
        return reply["ID"], int(reply["TTL"])

    async def renew(self, lease: str) -> None:
        reply = await self._call("lease/keepalive", {"ID": lease})
        if int(reply["result"].get("TTL", 0)) <= 0:
            raise LeaseLost

    async def revoke(self, lease: str) -> None:
        with suppress(LeaseLost):
            await self._call("lease/revoke", {"ID": lease})

    async def put(self, key: str, value: bytes, lease: str) -> None:
        await self._call("kv/put", {"key": _key(key), "value": _value(value), "lease": lease})

    async def exists(self, key: str) -> bool:
        return "kvs" in await self._call("kv/range", {"key": _key(key), "keys_only": True})

    async def read(self, prefix: str) -> list[Pair]:
        """Read all the keys under a prefix, which must end with a slash."""
        reply = await self._call("kv/range", _range(prefix))
        return [
            Pair(
                b64decode(found["key"]).decode(errors="backslashreplace"),
                b64decode(found.get("value", "")),
                int(found["create_revision"]),
                int(found["mod_revision"]),
            )
            for found in reply.get("kvs", ())
        ]

    async def put_if(self, key: str, value: bytes, prefix: str, revision: int, live: str) -> bool:
        """Put a key in a transaction, and return whether that was done.

        It is not done if a key under `prefix` was put after `revision`, or the key `live` is gone.
        """
        compare = [
            _range(prefix) | {"target": "MOD", "result": "LESS", "mod_revision": revision + 1},
            _exists(live),
        ]
        success = [{"request_put": {"key": _key(key), "value": _value(value)}}]
        return await self._transact(compare, success)

    async def put_while(self, values: Mapping[str, tuple[bytes, str]], live: str) -> bool:
        """Put keys, each with its value and lease, unless the key `live` is gone."""
        success = [
            {"request_put": {"key": _key(key), "value": _value(value), "lease": lease}}
            for key, (value, lease) in values.items()
        ]
        return await self._transact([_exists(live)], success)

    async def delete_if(self, key: str, revision: int, absent: str) -> bool:
        """Delete a key, unless it was put after `revision`, or the key `absent` exists."""
        compare = [
            {"key": _key(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision},
            {"key": _key(absent), "target": "CREATE", "result": "LESS", "create_revision": 1},
        ]
        return await self._transact(compare, [{"request_delete_range": {"key": _key(key)}}])

    async def unsound_members(self) -> dict[str, str]:
        """The version, by URL, of each member that answers and that can revoke a live lease."""
        found = {}
        for url in list(self._urls):
            with suppress(httpx.HTTPError, OSError, ValueError, LookupError, TypeError):
                response = await self._client.get(f"{url}/version", timeout=self._timeout)
                if revokes_live_leases(version := response.json()["etcdserver"]):
                    found[url] = one_line(version)
        return found

    async def changes(self, prefix: str) -> AsyncIterator[None]:
        """Yield when etcd's watch has begun, and then at each change. It may end at any time."""
        url, body = f"{self._urls[0]}/v3/watch", {"create_request": _range(prefix)}
        with suppress(httpx.HTTPError, OSError):
            async with self._client.stream(
                "POST", url, json=body, headers=self._headers, timeout=_LONGEST_WATCH_SECONDS
            ) as response:
                async for line in response.aiter_lines():
                    if '"canceled":true' in line:
                        return
                    yield

    async def _transact(self, compare: list[Json], success: list[Json]) -> bool:
        return "succeeded" in await self._call("kv/txn", {"compare": compare, "success": success})

    async def _call(self, path: str, body: Json) -> Json:
        url = self._urls[0]
        try:
            async with asyncio.timeout(self._timeout):
                return await self._call_as_user(url, path, body)
        except TimeoutError:
            failure = EtcdError(f"it did not answer in {self._timeout:g} s")
            # A token names a place in etcd's log. An etcd that was restored from a backup has a
            # shorter log, and waits to reach that place instead of refusing the token.
            self._needs_login = bool(self._user)
        except (httpx.HTTPError, OSError) as error:
            failure = _explain(error)
        except EtcdError as error:
            failure = error
        if url == self._urls[0]:
            self._urls.append(self._urls.pop(0))
        failure = type(failure)(f"etcd at {url}: {failure}")
        failure.url = url
        raise failure

    async def _call_as_user(self, url: str, path: str, body: Json) -> Json:
        if not self._needs_login:
            try:
                return await self._post(url, path, body, self._headers)
            except EtcdError as error:
                if not (self._user and any(words in str(error) for words in _NEEDS_LOGIN)):
                    raise
        self._needs_login = True
        login = await self._post(url, "auth/authenticate", self._user or {}, {})
        self._headers, self._needs_login = {"Authorization": login["token"]}, False
        return await self._post(url, path, body, self._headers)

    async def _post(self, url: str, path: str, body: Json, headers: dict[str, str]) -> Json:
        response = await self._client.post(f"{url}/v3/{path}", json=body, headers=headers)
        try:
            reply: Json = response.json()
            if "header" in reply.get("result", reply):
                return reply
            failure = reply["error"] if isinstance(reply.get("error"), dict) else reply
            cause = failure["message"]
        except (ValueError, LookupError, AttributeError, TypeError):
            failure, cause = {}, f"HTTP {response.status_code}, {response.text.strip()[:200]!r}"
        if failure.get("code") == _LEASE_NOT_FOUND and "lease" in cause:
            raise LeaseLost
        is_permanent = any(words in cause for words in _PERMANENT_FAILURES)
        if "user name is empty" in cause:
            cause += ". Put a user and password in --cluster's URL."
        raise (EtcdRefusal if is_permanent else EtcdError)(one_line(cause))


def revokes_live_leases(version: str) -> bool:
    """Whether a leader of this release of etcd can revoke live leases after it has stalled."""
    release = tuple(map(int, re.findall(r"\d+", version)[:3]))
    return (0,) < release < (3, 4, 31) or (3, 5) <= release < (3, 5, 13)


def _exists(key: str) -> Json:
    return {"key": _key(key), "target": "CREATE", "result": "GREATER", "create_revision": 0}


def _explain(error: BaseException) -> EtcdError:
    while cause := error.__cause__ or error.__context__:
        error = cause
    is_permanent = isinstance(error, ssl.SSLCertVerificationError)
    return (EtcdRefusal if is_permanent else EtcdError)(describe(error))


def _value(data: bytes) -> str:
    return b64encode(data).decode()


def _key(key: str) -> str:
    return _value(key.encode())


def _range(prefix: str) -> Json:
    return {"key": _key(prefix), "range_end": _key(prefix.removesuffix("/") + chr(ord("/") + 1))}
