"""The line protocol. Each line gets one line back, which says what a dict would."""

import re

from hotset.commands.services.globs import matcher
from hotset.engine.entries.kinds import is_integer
from hotset.protocols.line import LineSession
from tests.fuzz.conversations import PLAIN, check_conversation, in_each_setup
from tests.fuzz.stores import NOW
from tests.fuzz.word_model import is_http, plain_words

_VALUE = rb'(?:[^\0- "\x7f]++|"(?:[^\0-\x1f"\\\x7f]|\\["\\nrt]|\\x[0-9a-f]{2})*+")'
_REPLIES = re.compile(
    rb"(?:(?:OK|NIL|PONG|ERR [ -~]+|VALUE %b|VALUES(?: %b)*|STATS(?: \w+=\S+)+)\n)*+"
    % (_VALUE, _VALUE)
)
_ANY = object()


def seeds():
    return in_each_setup(
        [
            b"AUTH secret\nSET k v 5000\r\nget k\nEXISTS k\nMGET k x\nDEL k\nDEL k\nPING\nQUIT\n",
            b'SET "a b" "\\x00\\n\\"\xc2\x85"\nGET "a b"\nSET "" NIL\nMGET "" x\nKEYS *\n"open\n',
            b'SET n 9223372036854775806\nINCR n\nINCR n\nSET j {"a":1}\nINCR j\nSTATS\n\nWHAT\n',
            b"SET k " + b"v" * 100 + b"\nGET k\nPOST / HTTP/1.1\r\nHost: localhost\r\n",
        ]
    )


def check(data):
    sent, setup, actual = check_conversation(LineSession, data, _check_replies)
    if setup is not PLAIN:
        return
    model, replies = {}, iter(actual.replies.split(b"\n")[:-1])
    for line in sent.split(b"\n")[:-1]:
        if is_http(line.removesuffix(b"\r")):
            break
        if (words := plain_words(line.removesuffix(b"\r"))) == []:
            continue
        reply, expected = next(replies), words and _expected(model, words[0].lower(), words[1:])
        if expected is None:
            assert reply.startswith(b"ERR "), (line, reply)
        elif expected is not _ANY:
            said = plain_words(reply)
            assert (sorted(said) if words[0].lower() == b"keys" else said) == expected, line
            if words[0].lower() == b"quit":
                break
    assert not list(replies)
    assert {key: value for (_, key), (value, *_) in actual.state.items()} == model


def _expected(model, verb, arguments):
    """The words of the reply, or None for an error."""
    match verb, *arguments:
        case b"get", key:
            return [b"VALUE", model[key]] if key in model else [b"NIL"]
        case b"set", key, value, *ttl if len(ttl) < 2 and all(map(_is_ttl, ttl)):
            model[key] = value
            return [b"OK"]
        case b"del", key:
            return [b"NIL" if model.pop(key, None) is None else b"OK"]
        case b"exists", key:
            return [b"VALUE", b"%d" % (key in model)]
        case b"incr", key if is_integer(old := model.get(key, b"0")) and int(old) < 2**63 - 1:
            model[key] = b"%d" % (int(old) + 1)
            return [b"VALUE", model[key]]
        case b"mget", _, *_:
            return [b"VALUES", *(model.get(key, b"NIL") for key in arguments)]
        case b"keys", pattern:
            return sorted([b"VALUES", *filter(matcher(pattern), model)])
        case [b"ping" | b"quit"]:
            return [b"PONG" if verb == b"ping" else b"OK"]
        case [b"stats"] | [b"auth", _]:
            return _ANY
    return None


def _is_ttl(word):
    return is_integer(word) and 0 < int(word) < 2**63 - NOW


def _check_replies(replies):
    assert _REPLIES.fullmatch(replies), replies
