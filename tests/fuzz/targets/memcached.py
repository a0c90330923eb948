"""memcached's text protocol. A client can always tell where each reply ends."""

import re

from hotset.protocols.memcached import MemcachedSession
from tests.fuzz.conversations import check_conversation, in_each_setup

_VALUE = re.compile(rb"VALUE [^ \n]{1,250} \d{1,10} (\d+)(?: [1-9]\d*)?\r\n")
_OTHER_REPLY = re.compile(
    rb"(?:(?:NOT_)?STORED|EXISTS|NOT_FOUND|DELETED|TOUCHED|OK|RESET|ERROR|\d{1,20}|VERSION [\d.]+"
    rb"|(?:STAT \w+ \S+\r\n)*END|(?:CLIENT|SERVER)_ERROR [ -~]+)\r\n"
    rb"|\x81.\0{5}\x83\0\0\0.\0{12}[ -~]+\Z",
    re.DOTALL,
)
_CONVERSATIONS = [
    b"set u 0 0 9|me secret|set k 4294967295 100 4|a|b|get k x k|delete k 0|delete k noreply|",
    b"add k 0 0 1|1|replace k 1 2592001 1|2|add k 0 -1 0 noreply||touch k 9|gat 0 k|gats 9 k x|",
    b"set k 0 0 1|v|gets k|cas k 0 0 1 1|w|append k 0 0 1|>|prepend k 0 0 1|<|get k|",
    b"set n 0 0 20|18446744073709551615|incr n 2|decr n 5 noreply|incr x 1|get n|",
    b"set k 0 0 600|" + b"v" * 600 + b"|append k 0 0 1|w|get k k|get k k k|",
    b"flush_all|flush_all 9 noreply|verbosity 1|stats|stats items|version|quit|",
    b"get k|\x80\x0b" + bytes(22),
]


def seeds():
    return in_each_setup(text.replace(b"|", b"\r\n") for text in _CONVERSATIONS)


def check(data):
    check_conversation(MemcachedSession, data, _check_replies)


def _check_replies(replies):
    end = 0
    while end < len(replies):
        if value := _VALUE.match(replies, end):
            end = value.end() + int(value[1])
            assert replies.startswith((b"\r\nVALUE ", b"\r\nEND\r\n"), end), replies
            end += 2
        else:
            reply = _OTHER_REPLY.match(replies, end)
            assert reply, replies[end:]
            end = reply.end()
