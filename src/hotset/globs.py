"""Redis's glob patterns: *, ?, [abc], [^a-z] and backslash escapes.

Each stretch between two stars is matched at its first chance and never again, which is
enough for globs, and keeps a pattern such as a*a*a*a*b from taking exponential time.
"""

import re
from collections.abc import Callable
from itertools import takewhile

_TOKEN = re.compile(rb"(\*+)|(\?)|\[(\^?)((?:\\.|[^\]]-.|[^\]])*+)\]?|\\?(.)", re.DOTALL)
_MEMBER = re.compile(rb"\\(.)|(.)-(.)|(.)", re.DOTALL)


def glob_matcher(pattern: bytes) -> Callable[[bytes], object]:
    """A function whose result is true for the strings that match."""
    stretches: list[list[bytes]] = [[]]
    for star, anything, negated, members, literal in _TOKEN.findall(pattern):
        if star:
            stretches.append([])
        elif anything or literal:
            stretches[-1].append(b"." if anything else re.escape(literal))
        else:
            stretches[-1].append(_byte_class(members, negated))
    first, *rest = (b"".join(stretch) for stretch in stretches)
    middle = b"".join(b"(?>.*?%b)" % stretch for stretch in rest[:-1])
    last = b".*" + rest[-1] if rest else b""
    return re.compile(first + middle + last, re.DOTALL).fullmatch


def literal_start(pattern: bytes) -> bytes:
    """What every string that matches begins with."""
    literals = (token[-1] for token in _TOKEN.findall(pattern))
    return b"".join(takewhile(bool, literals))


def _byte_class(members: bytes, negated: bytes) -> bytes:
    ranges = b""
    for escaped, one_end, other_end, plain in _MEMBER.findall(members):
        ends = escaped + one_end + other_end + plain
        ranges += b"\\x%02x-\\x%02x" % (min(ends), max(ends))
    if not ranges:
        return b"." if negated else b"(?!)"
    return b"[%b%b]" % (negated, ranges)
