import itertools

import pytest

from hotset import cached


@pytest.fixture
def serial():
    """Gives a new number at each call, which shows whether a function ran."""
    return itertools.count().__next__


@pytest.fixture(params=["given", "own"])
def memoize(request, cache):
    return cached(cache) if request.param == "given" else cached
