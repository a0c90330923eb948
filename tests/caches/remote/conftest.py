import uuid
from contextlib import ExitStack

import pytest

from hotset import RemoteCache
from tests.support.relay import relaying


@pytest.fixture
def connect():
    """Makes handles that share a prefix."""
    with ExitStack() as cleanup:
        shared = {"prefix": uuid.uuid4().hex}
        yield lambda url, **options: cleanup.enter_context(RemoteCache(url, **shared | options))


@pytest.fixture
def own_url(server):
    return f"redis://{server.address}"


@pytest.fixture
def relay(server):
    with relaying(server.ports["redis"]) as relay:
        relay.url = f"redis://127.0.0.1:{relay.port}"
        yield relay
