"""The JSON bodies that routes take, and how to read one."""

import re
from contextlib import suppress
from functools import cache
from itertools import accumulate, count
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from hotset.http.request import HttpError, Request
from hotset.text import decode_document

Body = TypeVar("Body", bound=Struct)

MAX_TTL = 2**62

# A value stays Raw, as the text that was sent, so that its numbers keep every digit.
Key = Annotated[str, Meta(min_length=1)]
_TTL = Meta(gt=0, le=MAX_TTL, description="Milliseconds; null means never.")
Ttl = Annotated[int, _TTL] | Annotated[float, _TTL]  # a float would round a large integer
Encoding = Annotated[Literal["base64"], Meta(description="The value is a string of base64.")]

_ALL_BUT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.?)*+"?|[^"\[\]{}]++', re.DOTALL)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')


# A write refuses unknown fields, because a misspelt "ttl" must not go unnoticed.
class Put(Struct, forbid_unknown_fields=True):
    value: Raw
    ttl: Ttl | UnsetType | None = UNSET
    encoding: Encoding | UnsetType = UNSET


class Set(Struct, forbid_unknown_fields=True):
    key: Key
    value: Raw
    ttl: Ttl | UnsetType | None = UNSET
    encoding: Encoding | UnsetType = UNSET


class Items(Struct, forbid_unknown_fields=True):
    items: dict[Key, Raw]
    ttl: Ttl | UnsetType | None = UNSET
    encoding: Encoding | UnsetType = UNSET


class OneKey(Struct):
    key: Key


class Keys(Struct):
    keys: list[Key]


class _UnreadKeys(Struct):
    keys: Raw


class _CountedKey:
    """Being unknown to msgspec, it has each key of an object handed to a hook."""


class _CountedItems(Struct):
    items: dict[_CountedKey, Raw]


def read_body(request: Request, shape: type[Body], max_depth: int, max_keys: int) -> Body:
    try:
        text = decode_document(request.body, request.content_type[1])
    except ValueError as error:
        raise HttpError(400, f"the body cannot be decoded: {error}") from None
    if _is_deeper(text, max_depth):
        raise HttpError(400, f"the JSON is nested deeper than max-json-depth ({max_depth})")
    try:
        if shape in (Keys, Items) and text.count(",") >= max_keys:
            _check_batch(text, shape, max_keys)
        body: Body = _decoder(shape).decode(text)
    except msgspec.ValidationError as error:
        raise HttpError(400, f"the JSON has the wrong shape: {str(error)[:200]}") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        cause = error if text.strip() else "it is empty"
        raise HttpError(400, f"the body is not valid JSON: {cause}") from None
    return body


@cache
def _decoder(shape: type[Body]) -> "msgspec.json.Decoder[Body]":
    return msgspec.json.Decoder(shape)


def _check_batch(text: str, shape: type[Body], limit: int) -> None:
    """Count without keeping, since decoded keys take ten times the memory of their text."""
    numbers, only_key = count(1), _CountedKey()

    def count_key(*_: object) -> _CountedKey:
        if next(numbers) > limit:
            raise HttpError(413, f"the batch has more keys than max-arguments ({limit})")
        return only_key

    with suppress(msgspec.ValidationError):  # the real decoding says what is wrong
        if shape is Items:
            msgspec.json.decode(text, type=_CountedItems, dec_hook=count_key)
        else:
            for _ in _STRING.finditer(memoryview(_decoder(_UnreadKeys).decode(text).keys)):
                count_key()


def _is_deeper(text: str, limit: int) -> bool:
    if text.count("[") + text.count("{") <= limit:
        return False
    steps = {"[": 1, "{": 1, "]": -1, "}": -1}
    depths = accumulate(map(steps.__getitem__, _ALL_BUT_BRACKETS.sub("", text)))
    return any(map(limit.__lt__, depths))
