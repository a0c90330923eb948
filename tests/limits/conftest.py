import pytest
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

import hotset.limits  # noqa: F401
from hotset.engine.named.opening import open_store
from hotset.engine.store.audit import audit


@pytest.fixture(params=STRATEGIES)
def strategy(request):
    return request.param


@pytest.fixture
def new_limiter(strategy, store_dir):
    """On the store "app", which is audited after the test."""
    yield lambda **options: STRATEGIES[strategy](storage_from_string("hotset://app", **options))
    audit(open_store("app"))


@pytest.fixture
def limiter(new_limiter):
    return new_limiter(max_bytes="8MiB")
