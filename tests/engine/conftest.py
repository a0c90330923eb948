import pytest

from hotset.engine.policies import POLICIES
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


@pytest.fixture
def new_db():
    """Makes databases whose clocks stand still, and audits their stores after the test."""
    stores = []

    def new(max_bytes=4 * 1024**2, max_entries=None, policy="lru", shards=None):
        stores.append(create_store(Header.new(max_bytes, max_entries, policy, shards)))
        stores[-1].advance_clock(0)
        return Database(stores[-1])

    yield new
    for store in stores:
        audit(store)


@pytest.fixture
def db(new_db, policy):
    return new_db(policy=policy)
