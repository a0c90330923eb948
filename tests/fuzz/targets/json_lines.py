"""JSON Lines. A bad line is named, and what is read can be saved, dumped and read again."""

import io
import re

from hotset.errors import DataError
from hotset.persistence.json_lines import as_lines, read_lines
from hotset.persistence.records import pack_entry, unpack_entries
from tests.fuzz import record_model as model

_BY_HAND = '{"key": "é", "value": [1e400, "\\ud83d\\ude00"], "ttl": 5}\r\n\n{"key": "", "value": 1}'


def seeds():
    yield from (b"".join(as_lines(unpack_entries(record.pack()))) for record in model.PUTS)
    yield from (_BY_HAND.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16"))
    yield b'{"key": "/w==", "key_encoding": "base64", "value": "", "expires_at": 0}'


def check(data):
    try:
        entries = _read(data)
    except DataError as error:
        refusal = str(error)
    else:
        assert unpack_entries(b"".join(map(pack_entry, entries))) == entries
        assert _read(b"".join(as_lines(entries))) == entries
        return
    assert re.match(r"line \d+", refusal), refusal
    assert refusal.isprintable(), repr(refusal)


def _read(data):
    return list(read_lines(io.BytesIO(data), data[:8]))
