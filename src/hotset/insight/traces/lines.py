"""From a file or a pipe to lines of text, whatever its compression and encoding."""

import gzip
import io
import json
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from hotset.insight.trace import TraceError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

LONGEST_LINE = 64 * 1024**2  # MONITOR shows whole values

_OTHER_FILES = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"BZh91AY": "compressed with bzip2; pipe it through bzcat",
}
_START = 8


class _Rejoined(io.RawIOBase):
    """Pieces of bytes as a stream. It puts a pipe's first bytes back after they were read."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = filter(None, pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        rest = self._rest or memoryview(next(self._pieces, b""))
        length = min(len(target), len(rest))
        target[:length], self._rest = rest[:length], rest[length:]
        return length


def _peek(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    start = stream.read(_START)

    def pieces() -> Iterator[bytes]:
        yield start
        yield from iter(lambda: stream.read(io.DEFAULT_BUFFER_SIZE * 8), b"")

    return start, io.BufferedReader(_Rejoined(pieces()))


def _unzstd(stream: BinaryIO) -> Any:
    """Allow the largest window, which `zstd --long=31` uses."""
    return zstd.open(stream, options={zstd.DecompressionParameter.window_log_max: 31})


_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _unzstd,
    b"\x50\x2a\x4d\x18": _unzstd,  # a frame to skip, with which pzstd begins
}


def read_lines(stream: BinaryIO) -> Iterator[str]:
    """Yield each line with its ending. Bytes that are not UTF-8 are kept, so keys stay distinct."""
    number = 0
    try:
        text = _decoded(stream)
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise TraceError(f"line {number} is longer than {LONGEST_LINE:,} characters")
            if "\0" in line:
                raise TraceError(f"line {number} holds a zero byte, so this is not a text file")
            yield line.strip("\ufeff\x1a")
    except EOFError:
        raise TraceError("the compressed data is cut short") from None
    except (gzip.BadGzipFile, lzma.LZMAError, zlib.error, zstd.ZstdError) as error:
        raise TraceError(f"the compressed data is damaged: {error}") from None
    except UnicodeError as error:
        raise TraceError(f"it cannot be decoded past line {number}: {error}") from None


def _decoded(stream: BinaryIO) -> io.TextIOWrapper:
    start, stream = _peek(stream)
    for magic, decompress in _DECOMPRESSORS.items():
        if start.startswith(magic):
            start, stream = _peek(decompress(stream))
            break
    for magic, problem in _OTHER_FILES.items():
        if start.startswith(magic):
            raise TraceError(f"it is {problem}")
    return io.TextIOWrapper(stream, json.detect_encoding(start), errors="surrogateescape")
