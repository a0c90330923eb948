"""Decodes files and requests as programs really write them, and escapes text for display."""

import encodings
import encodings.aliases
import json
from pathlib import Path

_CHARSETS = frozenset(encodings.aliases.aliases) | frozenset(encodings.aliases.aliases.values())
_LONGEST_FILE = 16 * 1024**2  # far more than any settings, password or bundle of certificates


def decode(data: bytes, charset: str) -> str:
    """Decode in a named character set. Python's other codecs, such as punycode, are refused."""
    name = encodings.normalize_encoding(charset).lower()
    try:
        if name in _CHARSETS:
            return data.decode(name)
    except LookupError:
        pass
    raise ValueError(f"the charset {charset!r} is unknown")


def decode_document(data: bytes, charset: str | None = None) -> str:
    """Decode JSON or a settings file, whose first bytes outrank the charset it is said to have."""
    marked = json.detect_encoding(data)
    try:
        text = decode(data, charset) if charset and marked == "utf-8" else data.decode(marked)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {error.encoding.upper()}") from None
    return text.lstrip("\ufeff")


def read_document(path: Path) -> str:
    """A text file's content, with LF line ends. ValueError names the file and the cause."""
    try:
        with path.open("rb") as file:
            data = file.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _LONGEST_FILE:
        raise ValueError(f"cannot read {path}: it is longer than {_LONGEST_FILE >> 20} MiB")
    try:
        text = decode_document(data)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_password(path: Path) -> str:
    """The one line of a password file. ValueError if it has none, or more."""
    password = read_document(path).strip()
    if not password or "\n" in password:
        raise ValueError(f"{path} must hold the password on one line, and nothing else")
    return password


def escape_controls(data: bytes, keep: str = "") -> str:
    """Text that is safe to show, with escapes for control characters and what is not UTF-8."""
    return "".join(
        character if character.isprintable() or character in keep else _escape(character)
        for character in data.decode(errors="surrogateescape")
    )


def _escape(character: str) -> str:
    named = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}.get(character)
    return named or "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))
