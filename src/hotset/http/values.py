"""Between HTTP's forms of a value and the store's bytes and kind."""

import base64

import msgspec
from msgspec import Raw

from hotset.engine.entries.kinds import Kind, kind_of_json
from hotset.http.request import HttpError
from hotset.text import decode

Stored = tuple[bytes, Kind]

_FORM_TYPE = "application/x-www-form-urlencoded"  # what curl -d sends, whatever the data


def is_json_type(media_type: str) -> bool:
    return media_type == "application/json" or media_type.endswith("+json")


def from_json(value: Raw, *, is_base64: bool) -> Stored:
    text = bytes(value)
    if is_base64:
        try:
            return base64.b64decode(msgspec.json.decode(text, type=str), validate=True), Kind.BYTES
        except (ValueError, msgspec.DecodeError):
            raise HttpError(400, "the encoding is base64, but a value is not") from None
    return kind_of_json(text)


def from_raw_body(body: bytes, media_type: str, charset: str | None) -> Stored:
    if media_type.startswith("text/") or media_type == _FORM_TYPE:
        try:
            return decode(body, charset or "utf-8").encode(), Kind.TEXT
        except ValueError:
            pass
    return body, Kind.BYTES


def as_json(data: bytes, kind: int) -> bytes | None:
    """The JSON text of a value, or None for bytes that are not UTF-8."""
    if kind in (Kind.INTEGER, Kind.JSON):
        return data
    try:
        return msgspec.json.encode(data.decode())
    except UnicodeDecodeError:
        return None


def as_base64(data: bytes) -> dict[str, object]:
    return {"value": base64.b64encode(data).decode(), "encoding": "base64"}
