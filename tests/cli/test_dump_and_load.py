import io
import json

import pytest

from hotset import DataError, SharedCache
from hotset.persistence.json_lines import read_lines
from tests.support.servers import run_hotset

LINES = '{"key": "é", "value": "ü"}\n{"key": "n", "value": 7, "db": 2}\n'


def address(server):
    return ["-p", server.ports["redis"]]


def everything(server):
    lines = run_hotset("dump", *address(server), check=True).stdout.splitlines()[1:]
    entries = [json.loads(line) | {"rank": 0} for line in lines]
    return {each["key"]: each | {"expires_at": "expires_at" in each} for each in entries}


@pytest.mark.parametrize("name", ["backup", "backup.jsonl"])
def test_server_is_dumped_and_loaded_whole(server, redis, tmp_path, name):
    server.http()("POST", "/v1/batch/set", {"items": {"text": "a\nb", "int": 1, "json": [None]}})
    server.memcached()("set flagged 9 0 1\r\nv")
    redis.pipeline([["SELECT", 3], ["SET", b"\xff", b"\0\xfe" * 200_000, "EX", 1000]])
    redis("MSET", *(word for n in range(20_000) for word in (n, "value")))
    before = everything(server)
    assert b"20,005 keys" in run_hotset("dump", *address(server), tmp_path / name).stderr
    redis("FLUSHALL")
    assert run_hotset("load", *address(server), tmp_path / name).stdout == b"Loaded 20,005 keys.\n"
    assert everything(server) == before
    assert 900 < redis("TTL", b"\xff") <= 1000


def test_pickles_need_consent_and_never_cross_the_network(server, redis, store_dir, tmp_path):
    with SharedCache("old") as cache:
        cache.update(plain="v", pickled={1})
    run_hotset("dump", "--name", "old", file := tmp_path / "file", check=True)
    assert b"--allow-pickle" in run_hotset("load", "--name", "new", file).stderr
    assert b"--name" in run_hotset("load", *address(server), "--allow-pickle", file).stderr
    assert (len(SharedCache("new")), redis("DBSIZE")) == (0, 0)
    assert b"1 pickled" in run_hotset("load", *address(server), "--skip-pickle", file).stdout
    run_hotset("load", "--name", "new", "--allow-pickle", file, check=True)
    assert dict(SharedCache("new")) == {"plain": "v", "pickled": {1}}
    assert redis("KEYS", "*") == [b"plain"]
    assert "the kind must be" in redis("IMPORT", "k", "v", "pickle", 0, 0)


def test_live_valkey_is_copied_with_a_count_of_the_rest(server, redis, valkey, theirs):
    theirs("MSET", *(word for n in range(1000) for word in (n, n)))
    theirs.pipeline([["LPUSH", "list", 1], ["HSET", "h", 1, 1], ["HSET", "i", 1, 1]])
    theirs.pipeline([["SELECT", 4], ["SET", b"\xff", b"\0", "EX", 500]])
    url = f"redis://127.0.0.1:{valkey.ports['redis']}"
    report = run_hotset("load", *address(server), "--from", url, text=True).stdout
    assert all(part in report for part in ("1,001 keys", "1 of type list", "2 of type hash"))
    assert redis.pipeline([["GET", 999], ["TTL", 999], ["SELECT", 4]]) == [b"999", -1, "OK"]
    assert (redis("GET", b"\xff"), 450 < redis("TTL", b"\xff") <= 500) == (b"\0", True)
    assert b"Loaded 1 key." in run_hotset("load", *address(server), "--from", f"{url}/4").stdout


def test_bad_line_is_named_and_nothing_is_loaded(server, redis):
    result = run_hotset("load", *address(server), input=f"{LINES}\n{{oops\n".encode())
    assert result.returncode == 1
    assert b"line 4" in result.stderr
    assert b"Nothing was loaded" in result.stderr
    assert redis("DBSIZE") == 0


def test_bad_input_leaves_no_new_store_behind(store_dir):
    assert run_hotset("load", "--name", "app", input=b"{oops\n").returncode == 1
    assert list(store_dir.iterdir()) == []


def test_a_database_that_is_named_is_the_only_one_touched(server, redis):
    redis.pipeline([["SET", "k", "zero"], ["SELECT", 4], ["SET", "k", "four"]])
    dump = run_hotset("dump", *address(server), "-n", 4, check=True).stdout
    run_hotset("load", "-u", f"redis://{server.address}/5", input=dump, check=True)
    found = redis.pipeline([["SELECT", 5], ["GET", "k"], ["SELECT", 0], ["GET", "k"]])
    assert found[1::2] == [b"four", b"zero"]
    mixed = run_hotset("load", *address(server), "-n", 0, input=LINES.encode())
    assert (b"several databases" in mixed.stderr, redis("DBSIZE")) == (True, 1)


def test_a_cluster_is_loaded_through_any_node(new_cluster):
    cluster = new_cluster(2)
    lines = "".join(f'{{"key": "k{n}", "value": {n}}}\n' for n in range(100))
    refused = run_hotset("load", *address(cluster.nodes[0]), input=lines + LINES, text=True)
    assert "only database 0, and some keys are of another. Nothing" in refused.stderr
    loaded = run_hotset("load", *address(cluster.nodes[0]), input=lines, text=True)
    assert loaded.stdout == "Loaded 100 keys.\n"
    assert cluster.client().mget_nonatomic([f"k{n}" for n in range(100)]) == [
        b"%d" % n for n in range(100)
    ]


def test_a_source_may_have_tls_when_the_destination_has_none(server, serve, authority, tmp_path):
    source = serve("--tls-cert", "server.pem", "--tls-key", "server.key", cwd=tmp_path)
    source.tls = authority.context()
    source.redis()("SET", "k", "v")
    flags = "--from", f"rediss://{source.address}", "--cacert", tmp_path / "ca.pem"
    assert run_hotset("load", *address(server), *flags).stdout == b"Loaded 1 key.\n"


def entries(data):
    return list(read_lines(io.BytesIO(data), data[:8]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", " \n\n\t\n"])
def test_lines_as_editors_save_them_read_like_clean_ones(encoding, ending):
    expected = [("é".encode(), "ü".encode(), 1, None, 0), (b"n", b"7", 2, None, 2)]
    data = (ending + LINES.replace("\n", ending)).encode(encoding)
    assert [entry[:5] for entry in entries(data)] == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'{"key": "k"}', "value"),
        (b'{"key": "k", "value": 1, "tll": 5}', "tll"),
        (b'{"key": "k", "value": 1, "db": 16}', "db"),
        (b'{"key": "k", "value": "x", "kind": "integer"}', "not of the kind"),
        (b'{"key": "k", "value": "?", "encoding": "base64"}', "not base64"),
        (b'{"key": "k", "value": 1, "ttl": 1, "expires_at": 1}', "both"),
        (b'{"key": "\xe9", "value": 1}', "not valid UTF-8"),
        (b'{"hotset_format": 2}', "newer hotset"),
        (b'{"key": "k", "value": ' + b"[" * 100_000, ""),
    ],
    ids=lambda each: each[:30],
)
def test_bad_line_says_what_is_wrong(line, cause):
    with pytest.raises(DataError, match=f"line 3.*{cause}"):
        entries(LINES.encode() + line)
