import pytest

from tests.fuzz import targets


@pytest.mark.parametrize("name", targets.PARSERS)
def test_every_seed_passes_its_targets_checks(name):
    target = targets.load(name)
    seeds = list(target.seeds())
    assert seeds
    for seed in seeds:
        target.check(seed)
