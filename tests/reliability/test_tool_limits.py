"""The ranges of flags, and the limits of files. Each command runs under a cap."""

import gzip
import io
import json
import os
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import pytest

from hotset import SharedCache
from hotset.cli import main
from hotset.server.settings.options import OPTIONS
from hotset.server.settings.sources import load_settings
from tests.reliability.bounds import Bound, each_of
from tests.reliability.caps import GIB, MIB, Refused, in_capped_process
from tests.support.servers import FREE_PORTS

pytestmark = pytest.mark.usefixtures("store_dir")

HUGE = 10**19
# A flag's least and most, and then what is refused.
RANGES = {
    "max-bytes": ("64KiB", None, ["65535", "257GiB", "1000000TiB"]),
    "max-entries": ("1", "4294967295", ["0", "4294967296", HUGE]),
    "shards": ("1", "64", ["0", "65", HUGE]),
    "threads": ("1", "256", ["0", "257", HUGE]),
    "replicas": ("0", "8", ["-1", "9", HUGE]),
    "cluster-lease": ("2s", "5m", ["1999ms", "301s", "30000d"]),
    "ttl": ("1ms", "36500d", ["0", "36501d", HUGE]),
}


def hotset(*words):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        status = main([*map(str, words)])
    if status:
        raise Refused(errors.getvalue())
    return output.getvalue()


@pytest.mark.parametrize("flag", RANGES)
def test_a_flag_out_of_its_range_is_refused_with_the_range(flag):
    def try_each():
        for value in RANGES[flag][2]:
            with pytest.raises(Refused, match=rf"--{flag}: .* is not from \w+ to \w+"):
                hotset("serve", *FREE_PORTS, f"--{flag}={value}")

    in_capped_process(try_each)


@pytest.mark.parametrize("end", [0, 1], ids=["least", "most"])
def test_a_server_works_with_every_flag_at_the_end_of_its_range(serve, end):
    flags = {flag: ends[end] for flag, ends in RANGES.items() if ends[end]}
    for flag in "replicas", "cluster-lease":  # which a server takes only in a cluster
        assert OPTIONS[flag].format.show(OPTIONS[flag].format.parse(flags[flag])) == flags.pop(flag)
    redis = serve(*(f"--{flag}={value}" for flag, value in flags.items())).redis()
    assert redis.pipeline([("SET", "k", "v", "EX", 100), ("GET", "k")]) == ["OK", b"v"]
    shown = {flag: redis("CONFIG", "GET", flag)[1].decode() for flag in flags}
    assert shown == flags | ({} if end else {"max-bytes": "65536"})


def padded_file(text, size):
    """With spaces, or if it is to be enormous with a hole."""
    path = Path("file")
    path.write_text(text.ljust(size if size < GIB else 0))
    os.truncate(path, size)
    return path


def settings_file(flag, text, size):
    words = {flag: str(padded_file(text, size))}
    if size > 16 * MIB:
        hotset("serve", *FREE_PORTS, f"--{flag}", words[flag])
    assert load_settings(words, {}).password == "secret"


def certificate(size):
    hotset("serve", *FREE_PORTS, "--tls-cert", padded_file("", size))


def trace_line(size):
    """A gzip file may have many members, so a small one can hold a vast line."""
    whole, rest = divmod(size - 1, 16 * MIB)
    members = [gzip.compress(b"k" * 16 * MIB)] * whole + [gzip.compress(b"k" * rest + b"\n")]
    Path("trace.gz").write_bytes(b"".join([gzip.compress(b"a\n" * 1000), *members]))
    assert "1,001 reads of 2 keys" in hotset("simulate", "trace.gz", "--sizes", 1, "--quiet")


def load(line):
    """The first line would replace `k`, if anything were loaded."""
    Path("dump.jsonl").write_text(f'{{"key": "k", "value": "new"}}\n{line}\n')
    assert hotset("load", "--name", "app", "dump.jsonl") == "Loaded 2 keys.\n"


def dump_field(name, number):
    load(json.dumps({"key": "other", "value": 1, name: number}))


def dump_nesting(depth):
    load(f'{{"key": "other", "value": {"[" * depth}{"]" * depth}}}')


def dump_line(size):
    hotset("load", "--name", "app", padded_file('{"key": "k", "value": "new"}\n{"key": "', size))


DOCUMENTS = [16 * MIB], [16 * MIB + 1, 50 * GIB], "longer than 16 MiB"
BOUNDS = [
    Bound("settings", partial(settings_file, "config", 'password = "secret" #'), *DOCUMENTS),
    Bound("password", partial(settings_file, "password-file", "secret"), *DOCUMENTS),
    Bound("certificate", certificate, [], *DOCUMENTS[1:]),
    Bound(
        "trace-line",
        trace_line,
        [64 * MIB - 1],
        [64 * MIB + 1, 16 * GIB],
        "line 1001 is longer than",
        is_slow=True,
    ),
    Bound("dump-db", partial(dump_field, "db"), [15], [-1, 16, HUGE], "line 2.*db"),
    Bound("dump-rank", partial(dump_field, "rank"), [255], [-1, 256, HUGE], "line 2.*rank"),
    Bound("dump-flags", partial(dump_field, "flags"), [2**32 - 1], [2**32, HUGE], "line 2.*flags"),
    Bound("dump-ttl", partial(dump_field, "ttl"), [2**62], [-1, HUGE], "line 2.*ttl"),
    Bound("dump-nesting", dump_nesting, [512], [10**6], "line 2.*(recursion|deep)"),
]


@pytest.fixture
def cache(store_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with SharedCache("app", max_bytes="1MiB") as attached:
        attached["k"] = "old"
        yield attached


@each_of(BOUNDS)
def test_a_file_is_read_up_to_its_limit_and_no_further(bound, cache):
    bound.check(partial(in_capped_process, bound.attempt), lambda: cache["k"] == "old")


@pytest.mark.soak
def test_a_dump_with_an_endless_line_is_refused(cache):
    with pytest.raises(Refused, match="line 2: it is longer than 1 GiB"):
        in_capped_process(dump_line, 50 * GIB, memory=3 * GIB)
    assert cache["k"] == "old"
