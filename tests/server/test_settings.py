import pytest

from hotset.server.settings.options import SettingsError
from hotset.server.settings.sources import load_settings
from hotset.units import parse_duration, parse_size
from tests.support.clients import Error

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "CRLF and empty lines": lambda text: f"\n{text}\n\n".replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="hotset.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("100", 100),
        ("64MiB", 2**26),
        ("64mb", 2**26),
        ("1.5 GB", 3 * 2**29),
        (" 2k ", 2048),
        ("7B", 7),
    ],
)
def test_sizes_are_in_powers_of_1024(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "milliseconds"),
    [
        ("250ms", 250),
        ("5m", 300_000),
        ("2", 2000),
        ("0.1", 100),
        ("1.5 H", 5_400_000),
        ("0.1ms", 1),
    ],
)
def test_a_bare_duration_is_seconds(text, milliseconds):
    assert parse_duration(text) == milliseconds


def test_a_flag_beats_the_environment_which_beats_the_file(file):
    config = file("port = 1\nhttp-port = 1\nline_port = 1\n")
    environment = {"HOTSET_CONFIG": config, "HOTSET_PORT": "nonsense", "HOTSET_HTTP_PORT": "2"}
    settings = load_settings({"port": "3"}, environment)
    assert (settings.port, settings.http_port, settings.line_port) == (3, 2, 1)


def test_other_caches_variables_work_too():
    environment = {"PORT": "81", "CAPACITY_BYTES": "1048576", "SWEEP_INTERVAL_MS": "50"}
    settings = load_settings({}, environment)
    assert (settings.http_port, settings.max_bytes, settings.sweep_interval) == (81, 2**20, 50)
    assert load_settings({}, environment | {"HOTSET_HTTP_PORT": "off"}).http_port is None


def test_a_misspelt_variable_gets_a_warning(caplog):
    load_settings({}, {"HOTSET_MAXBYTES": "1mb", "HOTSET_STORE_DIR": "x"})
    assert caplog.messages == ["'HOTSET_MAXBYTES' is not a setting. Did you mean HOTSET_MAX_BYTES?"]


def test_empty_and_kubernetes_variables_are_not_settings():
    assert not load_settings({}, {"HOTSET_PORT": "tcp://service:6379", "HOTSET_TTL": ""}).given


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_read_the_same_however_they_were_saved(file, save):
    file(save("sésame ouvre\n"), "secret")
    lines = '# Our cache\nMAX-BYTES = "1 mb"\nttl = 1.5\npolicy = "LFU"\npassword-file = "secret"\n'
    settings = load_settings(
        {"config": file(save(lines + 'allow-host = ["a", "B"]\nport = false'))}, {}
    )
    assert (settings.max_bytes, settings.ttl, settings.policy) == (2**20, 1500, "lfu")
    assert (settings.password, settings.allow_host, settings.port) == (
        "sésame ouvre",
        ("a", "b"),
        None,
    )


def test_a_password_from_a_stronger_source_wins_in_either_form(file):
    path = file("from the file", "secret")
    assert load_settings({"password": "flag"}, {"HOTSET_PASSWORD_FILE": path}).password == "flag"
    assert (
        load_settings({"password-file": path}, {"HOTSET_PASSWORD": "x"}).password == "from the file"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('max-byte = "1MiB"', "no setting 'max-byte'. Did you mean max-bytes"),
        ("max-bytes = 64MiB", "not valid TOML.*line 1"),
        ('max-bytes = "lots"', "max-bytes: 'lots' is not a size"),
        ("max-bytes = 10", "'10' is not from 64KiB to 256GiB"),
        ("port = 70000", "not from 0 to 65535"),
        ("ttl = -1", "not a duration"),
        ("[server]\nport = 1", "not in a table such as 'server'"),
        ("max-bytes = 100000\nmax_bytes = 200000", "set twice"),
        ('password = ""', "password: it is empty"),
        ('password = "a"\npassword-file = "b"', "not both"),
        ('password-file = "absent"', "cannot read .*absent: No such file"),
        (b'\npassword = "caf\xe9"', "line 2 is not valid UTF-8. Save it as UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(file, content, cause):
    with pytest.raises(SettingsError, match=cause):
        load_settings({"config": file(content)}, {})


@pytest.mark.parametrize("content", ["", "\ufeff\r\n", "Password\nsecret\n"])
def test_a_password_file_must_hold_one_password(file, content):
    with pytest.raises(SettingsError, match="on one line"):
        load_settings({"password-file": file(content)}, {})


def test_config_set_changes_all_or_nothing(serve):
    redis = serve().redis()
    assert redis("CONFIG", "SET", "ttl", "1m", "maxclients", "x").startswith(
        "ERR CONFIG SET failed"
    )
    assert redis("CONFIG", "GET", "ttl") == [b"ttl", b""]
    assert redis("CONFIG", "SET", "ttl", "1m", "proto-max-bulk-len", "1kb", "save", "") == "OK"
    assert redis("CONFIG", "GET", "max-value*", "TTL") == [
        b"ttl",
        b"1m",
        b"max-value-size",
        b"1024",
    ]
    assert redis("SET", "k", "v" * 1025) == Error(
        "ERR the value is longer than max-value-size (1024 bytes)"
    )
    assert redis("SET", "k", "v") == "OK"
    assert 0 < redis("TTL", "k") <= 60
    assert "immutable" in redis("CONFIG", "SET", "shards", "1")


def test_all_that_config_get_shows_can_be_set_again(serve):
    redis = serve("--password", "pw", "--idle-timeout", "1h").redis()
    redis("HELLO", 3, "AUTH", "default", "pw")
    shown = redis("CONFIG", "GET", "*")
    assert {redis("CONFIG", "SET", *pair) for pair in shown.items()} == {"OK"}
    assert (redis("CONFIG", "GET", "*"), redis("AUTH", "pw")) == (shown, "OK")
