"""Replicas and a cluster's copies get a change to a part of a large value as just that."""

import random
import signal
import time

import pytest

from hotset.commands.services.peers import Address, BatchRequest, SyncRequest
from hotset.engine.hash_slots import GROUPS
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.persistence.journal_drain import JournalDrain
from hotset.persistence.restorer import Restorer
from hotset.replication.feed import Feed
from hotset.replication.stream import Stream
from tests.cluster.test_replication import follow
from tests.fuzz import record_model as model
from tests.persistence.managers import new_store
from tests.support.clients import encode
from tests.support.large_values import KEYS, Editor, whole_state
from tests.support.servers import eventually

LARGE = random.Random(0).randbytes(1_000_000)
EVERYTHING = frozenset(range(GROUPS))


class Pair:
    """A primary's stream and a replica's store, with no sockets, so that a seed decides all."""

    def __init__(self, seed, format_version, replica):
        self.primary, self.replica, self._version = new_store(shards=8), replica, format_version
        self.editor, self.drain = Editor(self.primary, seed), JournalDrain(self.primary)
        self.feed, self._unapplied = Feed(self.drain.to_replicas), b""
        self._connect("", 0, frozenset(), [])
        self._states = {}  # by offset

    def reconnect(self):
        """The replica has applied its last batch, and its answer is lost."""
        self._connect(self.feed.id, self.stream.sent, EVERYTHING, self.stream.unacked_keys())

    def exchange(self):
        """Return the primary's state as of this batch, or None if the replica is not yet whole."""
        self.stream.ack(BatchRequest(self._version, self._unapplied))
        offset, is_whole, records, _ = self.stream.next_batch()
        if self.feed.offset not in self._states:
            self._states[self.feed.offset] = whole_state(self.primary)
        unapplied = Restorer(self.replica).apply_whole(records)
        if self._version == 1:
            assert all(r.operation <= model.FLUSH_ALL for r in model.leading_records(records)[0])
        else:
            self._unapplied = unapplied
        return self._states[offset] if is_whole else None

    def pull(self):
        self._states[self.feed.pull()] = whole_state(self.primary)

    def wait(self):
        """As WAIT does."""
        self.pull()
        for _ in range(20):
            self.exchange()
            if self.stream.whole and self.stream.has_acked(self.feed.offset):
                return
        raise AssertionError("the replica never has everything")

    def _connect(self, feed_id, offset, whole, keys):
        request = SyncRequest("replica", 1, "", feed_id, offset, EVERYTHING, whole)
        self.stream = Stream(request, Address("replica", 1), self.feed, self.primary, keys)
        self._unapplied = b""


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def new_pair(request):
    pairs = []
    yield lambda seed, replica: pairs.append(Pair(seed, request.param, replica)) or pairs[-1]
    for pair in pairs:
        pair.drain.stop()


@pytest.mark.parametrize("max_bytes", [4 * 1024**2, 128 * 1024], ids=["roomy", "cramped"])
@pytest.mark.parametrize("seed", range(4))
def test_a_replica_never_holds_what_its_primary_did_not_at_that_offset(new_pair, seed, max_bytes):
    pair, chance = new_pair(seed, new_store(max_bytes, shards=1)), random.Random(seed)
    for _ in range(60):
        pair.editor.edit(chance.randrange(20))
        pair.pull()
        pair.editor.edit(chance.randrange(5))  # these come to light only if keys are resent
        if (state := pair.exchange()) is not None:
            assert whole_state(pair.replica).items() <= state.items()
            if chance.random() < 0.2:
                pair.reconnect()
    pair.wait()
    audit(pair.replica)
    assert whole_state(pair.replica) == whole_state(pair.primary) or max_bytes < 1024**2


@pytest.mark.parametrize("reconnections", range(3))
@pytest.mark.parametrize("words", [("APPEND", "+"), ("PERSIST",)])
def test_a_key_that_a_replica_lacks_is_resent_before_the_write_counts(
    new_pair, words, reconnections
):
    pair = new_pair(0, new_store())
    for key in KEYS:
        pair.editor.redis("SET", key, LARGE[:5000], "EX", 10**6)
    pair.wait()
    Database(pair.replica).delete(*KEYS[::2])
    for key in KEYS:
        pair.editor.redis(words[0], key, *words[1:])
    pair.pull()
    for _ in range(reconnections):
        pair.exchange()
        pair.reconnect()
    while not pair.stream.has_acked(pair.feed.offset):
        held = whole_state(pair.replica)
        pair.exchange()
    assert held.keys() == whole_state(pair.primary).keys()
    assert whole_state(pair.replica) == whole_state(pair.primary)


def test_many_patches_of_one_key_go_in_one_batch(new_pair):
    pair = new_pair(0, new_store(16 * 1024**2))
    Database(pair.primary).set(b"busy", LARGE[:200_000])
    pair.wait()
    for _ in range(100):
        pair.editor.redis("APPEND", "busy", "+")
        pair.feed.pull()
    pair.exchange()
    assert Database(pair.replica).get(b"busy")[0] == LARGE[:200_000] + b"+" * 100


def test_a_replica_that_always_lags_is_still_resent_a_key(new_pair, monkeypatch):
    monkeypatch.setattr("hotset.replication.stream._FEED_BYTES_PER_BATCH", 1)
    pair = new_pair(0, new_store())
    pair.editor.redis("SET", "k", LARGE[:5000])
    pair.wait()
    Database(pair.replica).delete(b"k")
    pair.editor.redis("APPEND", "k", "+")
    pair.pull()
    written_at = pair.feed.offset
    for number in range(10):
        for _ in range(2):
            pair.editor.redis("SET", "other", number)
            pair.pull()
        state = pair.exchange()
        assert whole_state(pair.replica).items() <= state.items()
        assert (0, b"k") in whole_state(pair.replica) or not pair.stream.has_acked(written_at)
    assert pair.stream.has_acked(written_at)


@pytest.mark.parametrize("new_pair", [1], indirect=True)
@pytest.mark.parametrize("seed", range(4))
def test_a_replica_of_the_first_release_never_lacks_a_key(new_pair, seed, monkeypatch):
    monkeypatch.setattr("hotset.replication.stream._FEED_BYTES_PER_BATCH", 1)
    pair = new_pair(seed, new_store())
    pair.wait()
    for _ in range(20):
        for _ in range(3):
            pair.editor.edit(5)
            pair.pull()
        pair.editor.edit(5)  # as another thread would, while keys are read
        state = pair.exchange()
        assert whole_state(pair.replica) == state


def test_only_the_changes_reach_a_replica_its_log_and_its_own_replica(serve, tmp_path):
    primary = serve()
    middle = follow(serve, primary.address, "--data-dir", tmp_path)
    last = follow(serve, middle.address).redis()
    client, copy = primary.redis(), middle.redis()
    client("SET", "k", LARGE, "EX", 100)
    for number in range(50):
        commands = [("APPEND", "k", "+"), ("EXPIRE", "k", 200 + number), ("WAIT", 1, 0)]
        assert client.pipeline(commands)[-1] == 1
    eventually(lambda: last("GET", "k") == LARGE + b"+" * 50 and last("TTL", "k") > 240)
    assert client("ROLE")[1] < len(LARGE) + 5000
    assert last("ROLE")[4] < len(LARGE) + 5000
    assert int(copy.info()["aof_current_size"]) < len(LARGE) + 10_000


@pytest.mark.parametrize("words", [("PERSIST", "k"), ("GETEX", "k", "EX", 60)])
def test_a_large_key_that_expired_on_a_lagging_replica_is_fetched_again(serve, words):
    primary = serve()
    client, replica = primary.redis(), follow(serve, primary.address)
    replica.process.send_signal(signal.SIGSTOP)
    client.pipeline([("MULTI",), ("SET", "k", LARGE, "PX", 20), words, ("EXEC",)])
    time.sleep(0.03)
    replica.process.send_signal(signal.SIGCONT)
    assert client("WAIT", 1, 0) == 1
    primary.kill()
    assert replica.redis()("GET", "k") == LARGE


def test_a_replica_of_the_first_release_is_sent_whole_values(serve):
    primary = serve()
    client, old = primary.redis(), primary.redis()
    client("SET", "k", LARGE[:5000], "EX", 100)
    old("FOLLOW", "START", "old", 1, "", "", 0, b"\1" * GROUPS, b"\0" * GROUPS)
    old("FOLLOW", "NEXT")
    client.pipeline([("MULTI",), ("APPEND", "k", "+"), ("PERSIST", "k"), ("EXEC",)])
    records, is_all = model.leading_records(old("FOLLOW", "NEXT")[2])
    assert is_all
    assert max(record.operation for record in records) <= model.FLUSH_ALL
    assert records[-1] == model.Record(model.PUT, b"k", LARGE[:5000] + b"+")


def test_a_replica_whose_answer_was_lost_is_sent_the_keys_that_it_may_lack(serve):
    primary, everything = serve(), b"\1" * GROUPS
    client, first, second = primary.redis(), primary.redis(), primary.redis()
    client("SET", "k", LARGE[:5000])
    feed, *_ = first("FOLLOW", "START", "name", 1, "", "", 0, everything, bytes(GROUPS))
    first("FOLLOW", "BATCH", 2, 0)
    client("APPEND", "k", "+")
    offset, _, records, _ = first("FOLLOW", "BATCH", 2, 0)
    assert records == model.patch(b"k", LARGE[:5000], 5000, b"+", 0).pack()
    assert second("FOLLOW", "START", "name", 1, "", feed, offset, everything, everything)[1]
    records = second("FOLLOW", "BATCH", 2, 0)[2]
    assert records == model.Record(model.PUT, b"k", LARGE[:5000] + b"+").pack()
    assert client("WAIT", 1, 10) == 0
    second.send(encode("FOLLOW", "BATCH", 2, 0))
    assert client("WAIT", 1, 0) == 1


@pytest.mark.slow
def test_patches_follow_their_slots_to_a_new_node_and_to_a_copy(new_cluster):
    cluster = new_cluster(2)
    client, expected = cluster.client(), dict.fromkeys(KEYS, LARGE[:20_000])

    def append_to_all():
        for key in KEYS:
            expected[key] += b"+"
            assert client.append(key, b"+") == len(expected[key])
        return True

    for key, value in expected.items():
        client.set(key, value, ex=1000)
    new = cluster.add()
    eventually(lambda: append_to_all() and cluster.status(new)["is_settled"], 60)
    cluster.settle()
    append_to_all()
    for key in KEYS:
        client.persist(key)
    for node in cluster.nodes:
        assert node.redis()("WAIT", 1, 0) == 1
        assert node.redis()("ROLE")[1] < len(KEYS) * 40_000
    cluster.nodes[0].process.terminate()
    cluster.nodes[0].process.wait(60)
    client = cluster.settle().client()
    assert {key: client.get(key) for key in KEYS} == expected
    assert {client.ttl(key) for key in KEYS} == {-1}
