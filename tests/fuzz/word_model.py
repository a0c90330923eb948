"""A reference for splitting lines into words, by regular expressions."""

import re

_DOUBLE = rb'"(?:\\.|[^"\\])*+"'
_SINGLE = rb"'(?:\\'|[^'])*+'"
_SHELL_WORD = re.compile(rb"""(?:%b|%b|[^ \t\r"'])++""" % (_DOUBLE, _SINGLE), re.DOTALL)
_PLAIN_WORD = re.compile(rb'%b(?![^ \t\r])|[^ \t\r"][^ \t\r]*+' % _DOUBLE, re.DOTALL)
_QUOTED = re.compile(rb"%b|%b" % (_DOUBLE, _SINGLE), re.DOTALL)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS = bytes.maketrans(b"nrtba", b"\n\r\t\b\a")
_HTTP = re.compile(
    rb"host:.*|(?:get|post|put|head|delete|options|patch|connect|pri) [^ ]* (?-i:HTTP)/[^ ]{3}",
    re.DOTALL | re.IGNORECASE,
)


def is_http(line):
    return (len(line) >= 14 and _HTTP.fullmatch(line)) or line[:5].lower() == b"host:"


def shell_words(line):
    """None if a quote is not closed."""
    words = _split(_SHELL_WORD, line)
    return words and [_QUOTED.sub(lambda quoted: _unquoted(quoted[0]), word) for word in words]


def plain_words(line):
    """Only a whole word can be quoted, and only in double quotes."""
    words = _split(_PLAIN_WORD, line)
    return words and [_unquoted(word) if word.startswith(b'"') else word for word in words]


def _split(word, line):
    return None if word.sub(b"", line).strip(b" \t\r") else word.findall(line)


def _unquoted(text):
    if text.startswith(b"'"):
        return text[1:-1].replace(b"\\'", b"'")
    return _ESCAPE.sub(
        lambda escape: bytes([int(escape[1], 16)]) if escape[1] else escape[2].translate(_CONTROLS),
        text[1:-1],
    )
