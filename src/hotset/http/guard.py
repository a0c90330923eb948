"""Decides whether a request may be served, from its headers alone.

A web page can make a browser send requests to a server on the same machine. Such a request
either names the page in Origin or Sec-Fetch-Site, or, if the page's own domain was pointed
at this machine, names that domain in Host.
"""

import base64
import binascii
import ipaddress
import re
from functools import lru_cache

from hotset.commands.dispatch.passwords import is_password
from hotset.http.dashboard import PAGE_FILES
from hotset.http.request import HttpError, Request, Rules

_HOST = re.compile(rb"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d*)?")
_OWN_SITE = (b"same-origin", b"none")
_CHALLENGE = (
    b'WWW-Authenticate: Basic realm="hotset", charset="UTF-8"\r\nWWW-Authenticate: Bearer\r\n'
)


def check(request: Request, rules: Rules) -> None:
    if request.path in PAGE_FILES:  # the same for everyone, and the page asks for the password
        return
    headers = request.headers
    host = headers.get(b"host", b"localhost")
    if b"origin" in headers and headers[b"origin"].partition(b"://")[2].lower() != host.lower():
        raise HttpError(403, "the Origin is another site, and web pages may not use this server")
    if headers.get(b"sec-fetch-site", b"none") not in _OWN_SITE:
        raise HttpError(403, "another site made this request, and may not use this server")
    if rules.password is not None:
        if request.path != b"/health":
            _check_password(headers.get(b"authorization", b""), rules.password)
    elif not _is_own_host(host[:300], rules.host, rules.allow_host):
        raise HttpError(
            403, "the Host is not this server's; give the server a password, or use --allow-host"
        )


@lru_cache(maxsize=64)
def _is_own_host(header: bytes, listening_on: str, allowed: tuple[str, ...]) -> bool:
    match = _HOST.fullmatch(header.lower())
    if not match:
        return False
    name = (match[1] or match[2]).decode()
    if name in ("localhost", listening_on.lower(), *allowed) or name.endswith(".localhost"):
        return True
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        return False
    # Nobody can point an address elsewhere, as they can a name.
    return address.is_loopback or address.is_unspecified or not _is_loopback(listening_on)


def _is_loopback(host: str) -> bool:
    return host.lower().startswith(("127.", "localhost")) or host.strip("[]") == "::1"


def _check_password(authorization: bytes, password: str) -> None:
    scheme, _, credentials = authorization.partition(b" ")
    given = credentials.strip()
    if scheme.lower() == b"basic":
        try:
            given = base64.b64decode(given, validate=True).partition(b":")[2]
        except binascii.Error:
            given = b""
    elif scheme.lower() != b"bearer":
        raise HttpError(401, "send the password in a Bearer or Basic Authorization", _CHALLENGE)
    if not is_password(given, password):
        raise HttpError(401, "the password is wrong", _CHALLENGE)
