"""RESP. However requests are spelled, they do what the same words do as plain arrays."""

import re

from hotset.commands.dispatch.table import COMMANDS
from hotset.protocols.resp import RespSession
from tests.fuzz.conversations import PLAIN, check_conversation, in_each_setup, outcome
from tests.fuzz.word_model import is_http, shell_words
from tests.support.clients import encode

_COUNT = re.compile(rb"\*(-?(?:0|[1-9]\d{0,17}))\r\n")
_LENGTH = re.compile(rb"\$(-?0|[1-9]\d{0,17})\r\n")
_REFUSAL = re.compile(rb"-ERR Protocol error: [ -~]+\r\n")
_REPLY = re.compile(
    rb"(?:[+-][^\r\n]+|:-?\d+|,[-+.\w]+|#[tf]|_|[$*]-1|[$=](?P<bytes>\d+)|(?P<mark>[*~>%])(\d+))\r\n"
)
_CONVERSATIONS = [
    "AUTH secret|SET k v EX 100 NX GET|MGET k x|APPEND k w|GETRANGE k 0 -1|TTL k|DEL k x",
    "HELLO 3 AUTH default secret|INCRBY n 9223372036854775807|INCRBYFLOAT f 1e3|GET x|RESET",
    "MSET a 1 b 2|WATCH a|MULTI|RENAME a c|KEYS [a-c]*|COPY b d DB 1|EXEC|SELECT 1|FLUSHDB",
    "SETRANGE k 5000 v|GETEX k PXAT 1700000000001|EXPIRE k 9 GT|SCAN 0 MATCH k* COUNT 5|GET k",
    "CLIENT TRACKING ON BCAST PREFIX k|IMPORT k [1] json 7 0|EXPORT|PSUBSCRIBE c*|PING|QUIT",
]


def seeds():
    texts = [b"""SET "a \\x41\\n" 'it\\'s'\r\nECHO a"b c"d\n\r\n*0\r\nGET / HTTP/1.1\r\n"""]
    for conversation in _CONVERSATIONS:
        lines = conversation.encode().split(b"|")
        texts += [b"\r\n".join([*lines, b""]), b"".join(encode(*line.split()) for line in lines)]
    yield from in_each_setup(texts)
    for parent in COMMANDS.values():
        lines = [f"{each.name} {each.usage}" for each in parent.subcommands.values() or [parent]]
        yield b"\0\x10" + re.sub(r"[][|.]", "", "\n".join([*lines, ""])).encode()


def check(data):
    sent, setup, actual = check_conversation(RespSession, data, _check_replies)
    if setup is PLAIN and actual.is_repeatable:
        requests, rest = _requests(sent)
        arrays = [encode(*words) for words in requests]
        expected = outcome(RespSession, arrays, setup)
        assert actual.state == expected.state
        assert actual.replies.startswith(expected.replies), (actual, expected)
        if last := actual.replies[len(expected.replies) :]:
            assert (bool(rest), actual.has_ended) == (True, True)
            assert _REFUSAL.fullmatch(last), last


def _requests(data):
    """The words of each whole and sound request, and what follows the last."""
    requests = []
    while request := (_array if data.startswith(b"*") else _inline)(data):
        requests.append(request[0])
        data = request[1]
    return requests, data


def _inline(data):
    line, newline, rest = data.partition(b"\n")
    words = shell_words(line := line.removesuffix(b"\r"))
    return (words, rest) if newline and words is not None and not is_http(line) else None


def _array(data):
    if not (count := _COUNT.match(data)):
        return None
    words, end = [], count.end()
    for _ in range(int(count[1])):
        if not (length := _LENGTH.match(data, end)):
            return None
        end = length.end() + int(length[1]) + 2
        if data[end - 2 : end] != b"\r\n":
            return None
        words.append(data[length.end() : end - 2])
    return words, data[end:]


def _check_replies(replies):
    end = members = 0
    while end < len(replies):
        reply = _REPLY.match(replies, end)
        assert reply, replies[end:]
        end, members = reply.end(), max(members - 1, 0)
        if reply["bytes"]:
            end += int(reply["bytes"]) + 2
            assert replies[end - 2 : end] == b"\r\n", replies
        elif reply["mark"]:
            members += int(reply[3]) * (2 if reply["mark"] == b"%" else 1)
    assert not members, replies
