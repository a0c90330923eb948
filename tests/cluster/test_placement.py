from collections import Counter

import pytest

from hotset.cluster.membership.placement import place
from hotset.engine.hash_slots import GROUPS


def nodes(count):
    return [f"10.0.{number // 250}.{number % 250}:6379" for number in range(count)]


def owners(names):
    return [holders[0] for holders in place(names, 0)]


def test_no_node_of_up_to_a_hundred_has_a_quarter_more_than_the_mean():
    for count in range(1, 101):
        assert max(Counter(owners(nodes(count))).values()) <= 1.25 * GROUPS / count


@pytest.mark.parametrize("count", [4, 10, 30, 100, 300, 1000])
def test_a_join_moves_about_one_share(count):
    before, after = owners(nodes(count - 1)), owners(nodes(count))
    moved = sum(old != new for old, new in zip(before, after, strict=True))
    assert moved <= 2.5 * GROUPS / count + 4
    assert max(Counter(after).values()) <= 1.25 * GROUPS / count + 1


def test_copies_are_on_other_nodes_as_far_as_there_are_any():
    assert {len(set(holders)) for holders in place(nodes(7), 2)} == {3}
    assert {len(set(holders)) for holders in place(nodes(2), 5)} == {2}
    assert set(place([], 1)) == {()}


def test_the_order_of_the_nodes_does_not_matter():
    assert place(nodes(40), 1) == place(nodes(40)[::-1], 1)
