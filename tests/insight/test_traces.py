import bz2
import gzip
import io
import lzma

import pytest
import zstandard

from hotset.insight.trace import Operation, Trace, TraceError
from hotset.insight.traces import read_trace

READ, WRITE, DELETE = Operation
ROWS = [("a", 10), ("é b", 2000), ("a", 10), ("A", 30), ("c,d", 5), ("é b", 2000)]
KEYS = Trace.of((READ, key, None) for key, _ in ROWS)
SIZED = Trace.of((READ, key, size) for key, size in ROWS)
LINES = "".join(f"{key}\n" for key, _ in ROWS)


def table(delimiter=",", header=("time", "key", "size"), end="\n"):
    rows = [header, *((n, f'"{key}"', size) for n, (key, size) in enumerate(ROWS))]
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


def read(data, **options):
    return read_trace(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "expected"), [(LINES, KEYS), (table(), SIZED)], ids=["keys", "csv"]
)
def test_encodings_and_line_ends(text, expected, end, encoding):
    assert read(text.replace("\n", end).encode(encoding)) == expected


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, zstandard.compress])
def test_compressed_files_whole_joined_and_cut_short(compress):
    data = table().encode("utf-16")
    assert read(compress(data)) == read(compress(data[:30]) + compress(data[30:])) == SIZED
    with pytest.raises(TraceError, match="cut short"):
        read(compress(data)[:-6])


@pytest.mark.parametrize(
    "text",
    [
        table("\t"),
        table(";"),
        table("|"),
        table(", "),
        table(header=("Time", " KEY ", "Size (bytes)")),
        table(end=",,\n"),
        table(end="\n\n,,\n"),
        "Requests of Monday\n\n" + table(";"),
        "Requests, by key;;\n;;\n" + table(";"),
        "Report,Cache trace,\nID,4711,\n,,\n" + table(),
        "Key,Value\nhost,web1\n\n" + table(),
        "sep=;\r\n" + table(";"),
        table(";").replace("2000", "2.000"),
        table(";").replace("2000", "2000,00"),
        table().replace("2000", '"2,000"'),
        table().replace("3,", "time,key,size\n3,"),
        table().rstrip(),
        table().replace("2000", "2.0E+03"),
        table() + ",Total,4055\n",
        table() + "Total,,4055\n",
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(text):
    assert read(text) == SIZED


@pytest.mark.parametrize("start", ["", "\n\n", "key\n", "Monday\n\nKey\n"])
def test_one_column_as_a_spreadsheet_saves_it(start):
    keys = LINES.replace("c,d", '"c,d"') if "ey" in start else LINES
    assert read(start + keys.replace("\n", " \n\n")) == KEYS


def test_columns_by_name_or_number():
    assert read(table(header=("t", "page", "weight")), key="Page", size="weight") == SIZED


@pytest.mark.parametrize("title", ["", "Monday,,\r\n,,\r\n", "Monday\n"])
@pytest.mark.parametrize("header", ["", "time,key,size\n", "t,page,weight\n"])
def test_numbered_columns_pass_over_a_title_and_a_header(title, header):
    assert read(title + header + table().partition("\n")[2], key="2", size="3") == SIZED


def test_keys_that_look_like_a_table_can_be_read_as_lines():
    assert read("a,1\na,2\na,1\n", format="lines").key_count == 2


def test_a_missing_size_is_the_keys_own_or_the_mean():
    assert list(read("key,size\na,\na,10\nb,30\nc,\na,\n").sizes) == [10, 10, 30, 20, 10]


def test_a_column_of_operations():
    expected = Trace.of((operation, "a", None) for operation in (WRITE, READ, DELETE, READ))
    assert read("Op,key\nSET,a\nget,a\ndelete,a\nhget,a\n") == expected
    assert read("key,method\na,W\na,R\na,DELETE\na,\n") == expected
    _, how = read_trace(io.BytesIO(b"op,key\nget,a\nevict,a\nhget,a\n"))
    assert how.endswith('taking "evict", "hget" for reads')


def test_monitor_output():
    text = r"""OK
1700000000.000001 [0 127.0.0.1:5000] "GET" "a \"b\""
1700000000.000002 [0 lua] "setex" "a \"b\"" "60" "\xff\x00z"
1700000000.000003 [0 [::1]:5000] "PING"
1700000000.000004 [1 unix:/run/socket] "MGET" "a \"b\"" "c"
1700000000.000005 [1 http] "MSET" "c" "12345" "d" ""
1700000000.000006 [1 127.0.0.1:5000] "DEL" "c"
"""
    steps = [(READ, "a", None), (WRITE, "a", 3), (READ, "a in 1", None), (READ, "c", None)]
    assert read(text) == Trace.of([*steps, (WRITE, "c", 5), (WRITE, "d", 0), (DELETE, "c", None)])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ("", {}, "no reads"),
        ("key,size\n", {}, "no reads"),
        ("when,what\n1,a\n2,b\n", {}, 'no column is plainly the keys; the first row is "when"'),
        (table(), {"key": "page"}, 'no column is named "page"'),
        (table(), {"size": "weight"}, 'no column is named "weight"'),
        (table(), {"key": "4"}, "there is no column 4"),
        ("time key\n1 a\n2 a\n", {"key": "2"}, "spaces do not"),
        ("NOAUTH Authentication required.\n\n", {}, "Give redis-cli the password"),
        ("key,key\na,b\n", {}, "two columns are named"),
        ("key,size\na,1\nb,1.5\n", {}, 'line 3: the size "1.5" is not a whole number'),
        ("key,size\na,-1\n", {}, "line 2: the size"),
        ("key,size\na,1\n,2\n", {}, "line 3: it has no key"),
        ('key,size\n"a,1\nb,2\n', {}, "a quote before it was never closed"),
        ("\x1b[2J,b\n1,2\n3,4\n", {}, r'"\\x1b\[2J"'),
        (LINES, {"format": "lines", "key": "1"}, "only a table has columns"),
        (b"\x7fELF\x02\x01\x01\x00\x00", {}, "not a text file"),
        (b"PK\x03\x04", {}, "a workbook"),
        (bz2.compress(b"a\n"), {}, "bzip2"),
        (gzip.compress(b"a\n", mtime=0)[:-8] + bytes(8), {}, "damaged"),
    ],
)
def test_a_bad_trace_gets_its_cause(data, options, cause):
    with pytest.raises(TraceError, match=cause):
        read(data, **options)
