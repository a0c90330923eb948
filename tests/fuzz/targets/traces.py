"""Traces. One is refused in words that are safe to show, or else can be replayed.

An input's first byte chooses the options.
"""

import gzip
import io
import lzma

import zstandard

from hotset.engine.policies import POLICIES
from hotset.insight.simulation import OPTIMAL, Simulation, Size
from hotset.insight.trace import TraceError
from hotset.insight.traces import FORMATS, read_trace

_OPTIONS = [
    {},
    *({"format": name} for name in FORMATS),
    {"key": "2"},
    {"key": "1", "size": "3"},
    {"key": "page", "size": "weight"},
]
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")
_TEXTS = [
    "a\nb\n\né\na\n",
    'op,key,size\nget,a,10\nset,"b,c","2,000"\ndel,a,\nwhat,a,1.5 kb\n,Total,3546\n',
    "sep=;\r\nMonday;;\r\nt;page;weight\r\n1;a;2.0E+03\r\n2;a;7,00\r\n",
    'OK\n1.5 [0 lua] "SET" "a\\x00" "v... (9 more bytes)"\n2.5 (db 1) "MGET" "a" "b"\n',
]


def seeds():
    for text in _TEXTS:
        yield from (bytes([choice]) + text.encode() for choice in range(len(_OPTIONS)))
    yield b"\0" + _TEXTS[1].encode("utf-16")
    for compress in gzip.compress, lzma.compress, zstandard.compress:
        yield b"\0" + compress(_TEXTS[1].encode())


def check(data):
    options, text = _OPTIONS[sum(data[:1]) % len(_OPTIONS)], data[1:]
    trace, words = _read(text, options)
    assert words.isprintable(), repr(words)
    if not text.startswith(_COMPRESSED):
        assert _read(gzip.compress(text), options) == (trace, words)
    if trace:
        _check_replays(trace)


def _read(data, options):
    try:
        return read_trace(io.BytesIO(data), **options)
    except TraceError as error:
        return None, str(error)


def _check_replays(trace):
    hit_rate = Simulation(trace).hit_rate
    best = hit_rate(Size(2, in_bytes=False), OPTIMAL)
    assert all(hit_rate(Size(2, in_bytes=False), policy) <= best <= 1 for policy in POLICIES)
    if trace.sizes:
        assert len(trace.sizes) == len(trace.steps)
        assert min(trace.sizes) >= 0
        unbounded = hit_rate(Size(trace.key_count, in_bytes=False), OPTIMAL)
        for policy in *POLICIES, OPTIMAL:
            assert hit_rate(Size(4096, in_bytes=True), policy) <= unbounded
