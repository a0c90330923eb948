"""The two serializers for values that JSON would not give back exactly.

Whoever can write to a server can choose the bytes that these read. So neither runs code for them.
"""

import base64
import hashlib
import hmac
import json
import pickle
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

_SIGNATURE_SIZE = hashlib.sha256().digest_size


class SignedPickle:
    """A serializer that signs its pickles, and unpickles only what has a valid signature.

    Args:
        secret: Signs what is written. Anyone who has it and can write to the cache can run code
            in the processes that read from it.
        *old_secrets: Also accepted when reading, so that a secret can be replaced without misses.

    Raises:
        ValueError: A secret is empty, or is neither text nor bytes.
    """

    __module__ = "hotset"  # which pickles then name

    def __init__(self, secret: str | bytes, *old_secrets: str | bytes) -> None:
        self._keys = [_signing_key(each) for each in (secret, *old_secrets)]

    def dumps(self, value: object) -> bytes:
        """Return an HMAC-SHA256 signature, followed by the pickle of `value`."""
        data = pickle.dumps(value, protocol=5)
        return hmac.digest(self._keys[0], data, "sha256") + data

    def loads(self, signed: bytes) -> Any:
        """Check a signature, and then unpickle.

        Args:
            signed: What `dumps` returned.

        Returns:
            The value.

        Raises:
            ValueError: It was not signed with any of the secrets.
        """
        signature, data = signed[:_SIGNATURE_SIZE], signed[_SIGNATURE_SIZE:]
        for key in self._keys:
            if hmac.compare_digest(signature, hmac.digest(key, data, "sha256")):
                return pickle.loads(data)
        raise ValueError("it was not signed with this secret")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SignedPickle) and self._keys == other._keys

    def __hash__(self) -> int:
        return hash(self._keys[0])


def _signing_key(secret: str | bytes) -> bytes:
    """Derived, so that nothing else that the application signs can pass for a pickle."""
    if not isinstance(secret, str | bytes) or not secret:
        raise ValueError("SignedPickle needs a secret: text or bytes that is not empty")
    given = secret.encode(errors="surrogatepass") if isinstance(secret, str) else secret
    return hmac.digest(given, b"hotset.SignedPickle", "sha256")


class PlainData:
    """The standard library's plain types, as JSON in which each array is a type and its content."""

    @staticmethod
    def dumps(value: object) -> bytes:
        return json.dumps(_encode(value), separators=(",", ":")).encode()

    @staticmethod
    def loads(data: bytes) -> Any:
        return _decode(json.loads(data))


def _encode_all(members: Any) -> list[object]:
    return [_encode(member) for member in members]


def _encode_moment(moment: datetime | time) -> str:
    if moment.fold or not (moment.tzinfo is None or type(moment.tzinfo) is timezone):
        raise _refusal(f"{type(moment).__name__} with a fold or a named time zone")
    return moment.isoformat()


_Form = tuple[Callable[[Any], object], Callable[[Any], object]]  # to encode and to decode
_FORMS: dict[type, _Form] = {
    int: (hex, lambda digits: int(digits, 16)),
    float: (repr, float),
    bytes: (lambda data: base64.b64encode(data).decode(), base64.b64decode),
    list: (_encode_all, lambda members: list(map(_decode, members))),
    tuple: (_encode_all, lambda members: tuple(map(_decode, members))),
    set: (_encode_all, lambda members: set(map(_decode, members))),
    frozenset: (_encode_all, lambda members: frozenset(map(_decode, members))),
    dict: (lambda items: _encode_all(items.items()), lambda pairs: dict(map(_decode, pairs))),
    date: (date.isoformat, date.fromisoformat),
    time: (_encode_moment, time.fromisoformat),
    datetime: (_encode_moment, datetime.fromisoformat),
    timedelta: (lambda span: [span.days, span.seconds, span.microseconds], lambda s: timedelta(*s)),
    Decimal: (str, Decimal),
    UUID: (str, UUID),
}
_DECODERS = {kind.__name__: decode for kind, (_, decode) in _FORMS.items()}


def _encode(value: Any) -> object:
    kind = type(value)
    if value is None or kind in (str, bool) or (kind is int and value.bit_length() < 64):
        return value
    if kind not in _FORMS:
        raise _refusal(kind.__qualname__)
    return [kind.__name__, _FORMS[kind][0](value)]


def _decode(encoded: Any) -> Any:
    return _DECODERS[encoded[0]](encoded[1]) if isinstance(encoded, list) else encoded


def _refusal(what: str) -> TypeError:
    return TypeError(
        f"{what} can be stored only as a pickle, and a RemoteCache does not unpickle unless it "
        "has serializer=SignedPickle(secret), which Flask and Django make from their SECRET_KEY"
    )
