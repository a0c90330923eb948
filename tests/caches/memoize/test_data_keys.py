"""Arrays, frames and other libraries' models are keyed by their type, shape and whole content.

The libraries start threads of their own, which would harm other tests' forks. So they are imported
only in child processes.
"""

import json

import pytest

from tests.caches.scripts import python

SCRIPT = """
import itertools, json, os
from hotset import Cache, SharedCache, cached
from tests.caches.memoize.data_values import results_of_two_rounds

serial = itertools.count().__next__
print(json.dumps(results_of_two_rounds(cached({cache})(lambda x: f"{{os.getpid()}} {{serial()}}"))))
"""


def results(cache):
    return json.loads(python(SCRIPT.format(cache=cache)))


def check_each_value_has_its_own_entry(rounds):
    assert len(rounds) == 5
    for name, (first, second) in rounds.items():
        assert [place for place, each in enumerate(first) if each in first[:place]] == [], name
        assert [place for place, each in enumerate(first) if each != second[place]] == [], name


@pytest.mark.ordinary_build
def test_each_value_has_its_own_entry_in_a_cache():
    check_each_value_has_its_own_entry(results("Cache()"))


@pytest.mark.usefixtures("store_dir")
@pytest.mark.ordinary_build
def test_each_value_has_its_own_entry_in_a_store_and_hits_in_the_next_process():
    check_each_value_has_its_own_entry(rounds := results("SharedCache('data')"))
    assert results("SharedCache('data')") == rounds


def test_array_that_was_changed_in_place_misses_and_a_foreign_subclass_is_refused():
    script = """
import numpy as np
from hotset import UnstableKey, cached

class WithUnit(np.ndarray):
    unit = "m"

total, values = cached(lambda x: int(x.sum())), np.ones(3)
print(total(values), end=" ")
values[1] = 5
print(total(values), end=" ")
try:
    total(values.view(WithUnit))
except UnstableKey:
    print("refused")
"""
    assert python(script).split() == ["3", "7", "refused"]
