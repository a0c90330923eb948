import pytest

from hotset import SharedCache


@pytest.fixture
def cache(store_dir):
    with SharedCache("app", max_bytes="4MiB") as cache:
        yield cache
