import re

import pytest

from hotset.errors import DataError
from hotset.persistence.frames import FORMAT_VERSION, HEADER_SIZE
from tests.persistence.managers import contents_of, keeping, recovered, restore
from tests.support.histories import History, state_of_store
from tests.support.servers import FREE_PORTS, refusal, run_hotset

SNAPSHOT, LOG = "snapshot-000002.hotset", "log-000002.hotset"
SAVED = 6


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A snapshot and a log, their history, and where each step ends in the log."""
    path, history, ends = tmp_path_factory.mktemp("data"), History(1, sizes=[3], keys=6), []
    with keeping(path) as kept:
        for _ in range(SAVED):
            kept.write(*history.step())
        kept.save()
        for _ in range(10):
            kept.write_and_wait(*history.step())
            ends.append((path / LOG).stat().st_size)
    assert contents_of(path).keys() == {SNAPSHOT, LOG}
    return contents_of(path), history, ends


def flipped(data, offset, mask=0xFF):
    return data[:offset] + bytes([data[offset] ^ mask]) + data[offset + 1 :]


def outcome(path, files):
    """The state, or the refusal, which has changed nothing."""
    try:
        return state_of_store(recovered(restore(path, files), max_bytes=2**17))
    except DataError as error:
        refusal = str(error)
    assert contents_of(path) == files
    assert re.search(r"\.hotset .* at offset \d+.*(check --repair|newer hotset)", refusal)
    return refusal


def test_log_cut_at_any_byte_gives_every_whole_step(written, store_dir):
    files, history, ends = written
    for size in range(len(files[LOG]) + 1):
        result = outcome(store_dir, files | {LOG: files[LOG][:size]})
        if size < HEADER_SIZE:  # a log has its name only once its header is on the disk
            assert LOG in result
        else:
            assert result == history.states[SAVED + sum(end <= size for end in ends)]


@pytest.mark.parametrize("mask", [0xFF, 0x01])
def test_flipped_byte_in_a_log_is_refused_unless_it_is_in_the_last_frame(written, store_dir, mask):
    files, history, ends = written
    last_frame = max(end for end in ends if end < ends[-1])
    for offset in range(len(files[LOG])):
        result = outcome(store_dir, files | {LOG: flipped(files[LOG], offset, mask)})
        if offset < last_frame:
            assert LOG in result
        else:
            assert result == history.states[SAVED + sum(end <= last_frame for end in ends)]


def test_snapshot_that_is_cut_or_flipped_anywhere_is_refused(written, store_dir):
    files, _, _ = written
    for offset in range(len(files[SNAPSHOT])):
        for data in files[SNAPSHOT][:offset], flipped(files[SNAPSHOT], offset):
            assert SNAPSHOT in outcome(store_dir, files | {SNAPSHOT: data})


@pytest.mark.parametrize("tail", [bytes(5000), b"\xf7HF" * 40])
def test_torn_tail_is_cut_off_with_a_warning(written, tmp_path, caplog, tail):
    files, history, ends = written
    assert outcome(tmp_path, files | {LOG: files[LOG] + tail}) == history.states[-1]
    assert (
        f"torn tail of {len(tail)} bytes off {tmp_path / LOG} at offset {ends[-1]}" in caplog.text
    )
    assert contents_of(tmp_path) == files


def test_missing_file_is_named(written, tmp_path):
    files, _, _ = written
    assert "its snapshot is missing" in outcome(tmp_path, {LOG: files[LOG]})
    later = {SNAPSHOT: files[SNAPSHOT], "log-000003.hotset": files[LOG]}
    assert f"{LOG} is missing" in outcome(tmp_path, later)


def test_snapshot_without_its_log_is_restored_with_a_warning(written, tmp_path, caplog):
    files, history, _ = written
    restore(tmp_path, {SNAPSHOT: files[SNAPSHOT]})
    assert f"{LOG} is missing" in run_hotset("check", tmp_path, text=True).stdout
    assert outcome(tmp_path, {SNAPSHOT: files[SNAPSHOT], "my.hotset": b""}) == history.states[SAVED]
    assert (f"{LOG} is missing" in caplog.text, "my.hotset is not used" in caplog.text) == (1, 1)


def test_newer_format_stops_the_server_and_is_not_repaired(written, tmp_path):
    newer = FORMAT_VERSION + 1
    files = written[0] | {LOG: written[0][LOG][:8] + bytes([newer]) + written[0][LOG][9:]}
    restore(tmp_path, files)
    for words in ["serve", *FREE_PORTS, "--data-dir"], ["check", "--repair"]:
        result = run_hotset(*words, tmp_path, text=True, timeout=20)
        assert result.returncode == 1
        assert f"{tmp_path / LOG} has format version {newer} at offset 8" in result.stderr
        assert contents_of(tmp_path) == files


def test_repair_keeps_the_prefix_and_a_copy(written, tmp_path):
    files, history, ends = written
    damaged = files | {LOG: flipped(files[LOG], ends[3] + 25)}
    restore(tmp_path, damaged)
    error = refusal("--data-dir", tmp_path)
    report = run_hotset("check", tmp_path, text=True)
    assert report.returncode == 1
    for text in error, report.stdout:
        assert f"{tmp_path / LOG} is damaged at offset {ends[3]}" in text
        assert f"hotset check --repair {tmp_path}" in text
    assert contents_of(tmp_path) == damaged

    assert run_hotset("check", "--repair", tmp_path).returncode == 0
    (copies,) = tmp_path.glob("damaged-*")
    assert contents_of(copies) == {LOG: damaged[LOG]}
    assert run_hotset("check", tmp_path, text=True).stdout.endswith("All is sound.\n")
    assert state_of_store(recovered(tmp_path)) == history.states[SAVED + 4]


@pytest.mark.parametrize("offset", [3, HEADER_SIZE + 30])
def test_repaired_snapshot_lacks_keys_but_has_no_wrong_one(written, tmp_path, offset):
    files, history, _ = written
    damaged = flipped(files[SNAPSHOT], offset)
    assert run_hotset("check", "--repair", restore(tmp_path, files | {SNAPSHOT: damaged})).stdout
    assert next(tmp_path.glob(f"damaged-*/{SNAPSHOT}")).read_bytes() == damaged
    assert state_of_store(recovered(tmp_path)).items() <= history.states[-1].items()


def test_check_says_what_it_cannot_check(tmp_path):
    assert b"none of hotset's files" in run_hotset("check", tmp_path).stderr
    assert b"No such file" in run_hotset("check", tmp_path / "absent").stderr
