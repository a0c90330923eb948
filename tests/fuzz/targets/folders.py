"""Data folders. One is loaded or else refused untouched, and a repair makes it load.

An input is files, parted by a line of its own. A file's first byte chooses its name and how much
of it is put right: nothing, the checksums, or the frames' lengths too.
"""

import contextlib
import io
import struct
import tempfile
import zlib
from argparse import ArgumentParser
from itertools import product
from pathlib import Path

from hotset import Cache
from hotset.cli import check as check_command
from hotset.engine.store.audit import audit
from hotset.errors import DataError
from hotset.persistence.folder import Folder
from hotset.persistence.frames import HEADER_SIZE, Header, Purpose, frame_head
from hotset.persistence.recovery import recover
from hotset.persistence.snapshots import checked_snapshot
from tests.fuzz import record_model as model
from tests.fuzz.stores import entries_of, state_of, still_store
from tests.persistence.managers import contents_of

_NEXT_FILE, _MARK = b"\n--\n", b"\xf7HF"
_HEAD = struct.Struct("<3s?QII")
_NAMES = [f"{sort}-00000{n}.hotset" for n in (1, 2, 3) for sort in ("snapshot", "log")]
_AS_IT_IS, _RESEALED, _REFRAMED = _TREATMENTS = range(3)
_CHOICES = list(product(_NAMES, _TREATMENTS))


def seeds():
    puts, changes = ([record.pack() for record in each] for each in (model.PUTS, model.CHANGES))
    files = {
        _NAMES[0]: _file(Header(Purpose.SNAPSHOT, 1), [b"".join(puts[:4]), *puts[4:]], ends=True),
        _NAMES[1]: _file(Header(Purpose.LOG, 1), changes[:3]),
        _NAMES[3]: _file(Header(Purpose.LOG, 2), changes[3:5]),
        _NAMES[5]: _file(Header(Purpose.RESTARTED_LOG, 3), changes[5:]),
    }
    for treatment, count in product(_TREATMENTS, range(1, len(files) + 1)):
        parts = [bytes([_CHOICES.index((name, treatment))]) + files[name] for name in files]
        yield _NEXT_FILE.join(parts[:count])
        yield _NEXT_FILE.join(parts[:count])[:-3]


def check(data):
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="hotset-fuzz-") as name:
        folder = Path(name)
        for part in filter(None, data.split(_NEXT_FILE)):
            name, treatment = _CHOICES[part[0] % len(_CHOICES)]
            (folder / name).write_bytes(_treated(part[1:], treatment))
        files = contents_of(folder)
        for path in folder.glob("snapshot-*"):
            _check_snapshot(path)
        if files:
            _check_folder(folder, files)


def _check_folder(folder, files):
    status, (state, refusal) = _hotset_check(folder), _recovered(folder)
    assert not refusal or contents_of(folder) == files
    if refusal and _is_beyond_repair(refusal):
        return
    assert (status == 0) == (not refusal), refusal
    if refusal:
        _hotset_check(folder, "--repair")
        state, refusal = _recovered(folder)
        assert not refusal or _is_beyond_repair(refusal), refusal
    assert _recovered(folder) == (state, refusal)


def _is_beyond_repair(refusal):
    return "Use a newer hotset" in refusal or "is a Cache's" in refusal


def _hotset_check(*words):
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            return check_command.run(ArgumentParser(add_help=False), list(map(str, words)))
    except DataError:
        return 1


def _recovered(folder):
    """The state, or else the refusal."""
    try:
        recover(Folder(folder), store := still_store(), lambda share: None)
    except DataError as error:
        return None, str(error)
    audit(store)
    return state_of(entries_of(store)), None


def _check_snapshot(path):
    """A Cache takes from it only what was put."""
    with contextlib.suppress(DataError):
        with checked_snapshot(path) as snapshot:
            records, is_all = model.leading_records(b"".join(snapshot.payloads()))
            assert is_all
            if snapshot.counts.pickles or snapshot.counts.pickled_keys:
                return  # unpickling runs whatever the input says
        (cache := Cache()).load(path)
        keys = {key if isinstance(key, bytes) else key.encode() for key in cache}
        assert keys <= {record.key for record in records if record.operation == model.PUT}


def _file(header, payloads, *, ends=False):
    data = header.pack()
    for payload in payloads:
        data += frame_head(len(data), payload) + payload
    return data + frame_head(len(data), b"", is_last=True) * ends


def _treated(data, treatment):
    """A mutation would else never get past the checksums."""
    if treatment == _AS_IT_IS or len(data) < HEADER_SIZE:
        return data
    done, rest = _sealed(data[: HEADER_SIZE - 4], 0), data[HEADER_SIZE:]
    while len(rest) >= _HEAD.size:
        mark, is_last, length, _, _ = _HEAD.unpack_from(rest)
        rest = rest[_HEAD.size :]
        if treatment == _REFRAMED:
            length = len(rest.partition(_MARK)[0])
        payload, rest = rest[:length], rest[length:]
        head = _HEAD.pack(mark, is_last, length, zlib.crc32(payload), 0)
        done += _sealed(head[:-4], len(done)) + payload
    return done + rest


def _sealed(data, seed):
    return data + struct.pack("<I", zlib.crc32(data, seed))
