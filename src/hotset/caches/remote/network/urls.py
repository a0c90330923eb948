"""Checks a RemoteCache's URL, and takes it apart."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import SplitResult, parse_qs, unquote, urlsplit

from redis.connection import parse_url

Address = tuple[str, int]

_SCHEMES = {"redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel"}
_SENTINEL_PORT = 26379
# An application often gives one URL to all of its clients, but these are RemoteCache's to choose.
_IGNORED_OPTIONS = {"decode_responses", "protocol"}
_SENTINEL_OPTIONS = {"sentinel_username", "sentinel_password"}


class Service(NamedTuple):
    """A primary that Sentinels know by name. The credentials are for the Sentinels themselves."""

    name: str
    sentinels: list[Address]
    username: str | None
    password: str | None


class Location(NamedTuple):
    """Where the servers are.

    Attributes:
        url: For redis-py. With a `service`, its host stands in for the primary's.
        public_url: Without the password and options, for messages.
        service: None unless the primary is found through Sentinels.
    """

    url: str
    public_url: str
    service: Service | None


def location_of(url: str) -> Location:
    """Raise ValueError, which never quotes the password, if the URL is not a server's."""
    if not isinstance(url, str):
        raise TypeError(f'url must be text, such as "redis://localhost", not {type(url).__name__}')
    scheme = url.partition("://")[0].strip().lower()
    if scheme not in _SCHEMES:
        raise ValueError(
            "the URL must begin with redis://, rediss:// or unix://, or with redis+sentinel://"
        )
    if re.search(r",\s*rediss?://", url):
        raise ValueError("give one URL. For a cluster, that of any node will do")
    parts = _split(url)
    credentials, at, hosts = parts.netloc.rpartition("@")
    public_url, service = f"{scheme}://{hosts}{parts.path}", None
    if scheme.endswith("+sentinel"):
        name, _, database = parts.path.removeprefix("/").partition("/")
        service = _service(unquote(name), hosts, parts.query)
        parts = parts._replace(netloc=f"{credentials}{at}primary", path=f"/{database}")
        parts = _without(_SENTINEL_OPTIONS, parts._replace(scheme=scheme.partition("+")[0]))
    parts = _without(_IGNORED_OPTIONS, parts)
    url = f"{parts.scheme}://{parts.netloc}{parts.path}?{parts.query}"
    _check(url, parts)
    return Location(url, public_url, service)


def _split(url: str) -> SplitResult:
    """`urlsplit` would refuse a list of hosts that has an IPv6 address."""
    scheme, _, rest = url.partition("://")
    netloc = re.split("[/?#]", rest, maxsplit=1)[0]
    return urlsplit(f"{scheme}://{rest.removeprefix(netloc)}")._replace(netloc=netloc)


def _without(names: set[str], parts: SplitResult) -> SplitResult:
    kept = [each for each in parts.query.split("&") if each.partition("=")[0] not in names]
    return parts._replace(query="&".join(kept))


def _service(name: str, hosts: str, query: str) -> Service:
    try:
        each_host = [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
        sentinels = [(each.hostname or "", each.port or _SENTINEL_PORT) for each in each_host]
    except ValueError:  # whose text may quote a piece of the password
        sentinels = []
    if not (name and sentinels and all(host for host, _ in sentinels)):
        raise ValueError("the URL must be like redis+sentinel://host:port,host:port/service[/db]")
    options = {option: values[0] for option, values in parse_qs(query).items()}
    credentials = options.get("sentinel_username"), options.get("sentinel_password")
    return Service(name, sentinels, *credentials)


def _check(url: str, parts: SplitResult) -> None:
    if parts.scheme != "rediss" and re.search(r"(^|&)ssl_", parts.query):
        raise ValueError("a URL with TLS options must begin with rediss://")
    if parts.scheme != "unix" and not re.fullmatch(r"/?\d*", parts.path):
        raise ValueError("the URL's path must be a database's number; escape any / in a password")
    try:
        options = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:  # whose text may quote a piece of the password
        raise ValueError("the URL's port or options are not valid") from None
    for name in "ssl_ca_certs", "ssl_certfile", "ssl_keyfile":
        if name in options and not Path(options[name]).is_file():
            raise ValueError(f"the URL's {name}, {options[name]!r}, is not a file")
