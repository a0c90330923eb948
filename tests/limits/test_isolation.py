import pytest
from limits import parse
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

import hotset.limits  # noqa: F401
from hotset.testing import advance, isolated


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("strategy", ["fixed-window", "moving-window", "sliding-window-counter"])
def test_an_isolated_limit_starts_unused_and_follows_skipped_time(strategy):
    limiter, limit = STRATEGIES[strategy](storage_from_string("hotset://app")), parse("1/year")
    assert limiter.hit(limit, "k")
    with isolated():
        assert [limiter.hit(limit, "k") for _ in range(2)] == [True, False]
        advance(limit.get_expiry() * (2 if "sliding" in strategy else 1))
        assert limiter.hit(limit, "k")
    assert not limiter.test(limit, "k")
