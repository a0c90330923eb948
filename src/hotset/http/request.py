"""A request as routes see it, and the settings that govern requests."""

from email.message import Message
from functools import lru_cache
from typing import Protocol
from urllib.parse import unquote_to_bytes

from hotset.errors import HotsetError


class Rules(Protocol):
    """Read anew for each request, because they can change."""

    host: str
    password: str | None
    allow_host: tuple[str, ...]
    ttl: int | None
    max_arguments: int
    max_header_size: int
    max_body_size: int
    max_json_depth: int


class HttpError(HotsetError):
    def __init__(self, status: int, cause: str, headers: bytes = b"") -> None:
        super().__init__(cause)
        self.status = status
        self.headers = headers


class Request:
    __slots__ = ("body", "headers", "method", "path", "query")

    def __init__(self, method: bytes, target: bytes, headers: dict[bytes, bytes]) -> None:
        self.method = method
        self.path, _, self.query = target.partition(b"?")
        self.headers = headers  # by lower-case name
        self.body = b""

    def parameter(self, name: bytes) -> bytes | None:
        found = [
            unquote_to_bytes(value.replace(b"+", b" "))
            for key, _, value in (pair.partition(b"=") for pair in self.query.split(b"&"))
            if key.lower() == name
        ]
        if len(found) > 1:
            raise HttpError(400, f"the query gives {name.decode()} more than once")
        return found[0] if found else None

    @property
    def content_type(self) -> tuple[str, str | None]:
        """The media type in lower case, and the charset if there is one."""
        return _parse_content_type(self.headers.get(b"content-type", b"")[:256])


@lru_cache(maxsize=64)
def _parse_content_type(header: bytes) -> tuple[str, str | None]:
    message = Message()
    message["Content-Type"] = header.decode("ascii", errors="replace")
    media_type = header.partition(b";")[0].strip().lower().decode("latin-1")
    return media_type, message.get_content_charset()
