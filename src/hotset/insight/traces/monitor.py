"""The output of MONITOR, from hotset, Redis or Valkey. Each key that is read is one request."""

import re
from collections.abc import Iterable, Iterator, Sequence

from hotset.insight.trace import Operation, Step

READ, WRITE, DELETE = Operation

_START = re.compile(r'\s*["+]?\d+\.\d+ (?:\[(\d+) .*?\] |\(db (\d+)\) )?(?=")')
_WORD = re.compile(r'"((?:[^"\\]++|\\.)*+)"')
_ESCAPE = re.compile(r"\\(?:x..|.)")
_CUT = re.compile(r"\.\.\. \((\d{1,10}) more bytes\)$")  # how hotset ends a long word

_ONE, _ALL = slice(1, 2), slice(1, None)
_KEYS = {  # which words are keys, and what befalls them
    **dict.fromkeys(["get", "getex", "getrange", "substr", "getset"], (_ONE, [READ])),
    **dict.fromkeys(["hget", "hmget", "hgetall", "smembers", "lrange", "zrange"], (_ONE, [READ])),
    **dict.fromkeys(["incr", "decr", "incrby", "decrby", "incrbyfloat"], (_ONE, [WRITE])),
    **dict.fromkeys(["append", "setrange"], (_ONE, [WRITE])),
    **dict.fromkeys(["del", "unlink"], (_ALL, [DELETE])),
    "getdel": (_ONE, [READ, DELETE]),
    "mget": (_ALL, [READ]),
}
_VALUES = {  # which words are values, for the keys from the first on
    **dict.fromkeys(["set", "setnx", "getset"], slice(2, 3)),
    **dict.fromkeys(["setex", "psetex"], slice(3, 4)),
    **dict.fromkeys(["mset", "msetnx"], slice(2, None, 2)),
}


def is_monitor(first_lines: Sequence[str]) -> bool:
    return any(map(_START.match, first_lines))


def steps(lines: Iterable[str]) -> Iterator[Step]:
    """Other lines, such as OK, and commands that use no key are passed over."""
    for line in lines:
        if not (start := _START.match(line)):
            continue
        if start[0].lstrip().startswith('"'):  # a spreadsheet has quoted the whole line
            line = line.replace('""', '"')
        if not (words := _WORD.findall(line, start.end())):
            continue
        name, database = words[0].lower(), start[1] or start[2] or "0"
        if name in _KEYS:
            keys, operations = _KEYS[name]
            yield from (
                (each, f"{database} {key}", None) for key in words[keys] for each in operations
            )
        if name in _VALUES:
            for key, value in zip(words[1::2], words[_VALUES[name]], strict=False):
                yield WRITE, f"{database} {key}", _length(value)


def _length(word: str) -> int:
    cut = _CUT.search(word[-40:])
    return len(_ESCAPE.sub("?", word)) + (int(cut[1]) - len(cut[0]) if cut else 0)
