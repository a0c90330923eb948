"""Checks a password, for every protocol."""

import hashlib
import hmac


def is_password(given: bytes, password: str) -> bool:
    """Compares digests, so that the time taken shows neither a prefix nor the length."""
    expected = password.encode(errors="surrogateescape")
    return hmac.compare_digest(hashlib.sha256(given).digest(), hashlib.sha256(expected).digest())
