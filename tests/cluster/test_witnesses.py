"""The checks of a history reject the faults that they are there to find."""

import pytest

from tests.cluster.witnesses import Witnesses, Write


def check(history):
    """Each word is a node and the total that it gave, with a ! if WAIT confirmed that."""
    witnesses = Witnesses()
    witnesses.writes["key"] = [
        Write(word[0], step, step + 0.5, int(word[1:].rstrip("!")), word.endswith("!"))
        for step, word in enumerate(history.split())
    ]
    witnesses.check()


@pytest.mark.parametrize(
    ("sound", "faulty", "complaint"),
    [
        ("a1 b2 b3 a4", "a1 b2 b3 a2", "two writers"),
        ("a1! a2 b2!", "a1! a2! b2!", "the same total"),
        ("a1! a2 a3 b2", "a1! a2 a3! b2", "had reached 3"),
    ],
)
def test_a_fault_is_told_from_a_sound_history(sound, faulty, complaint):
    check(sound)
    with pytest.raises(AssertionError, match=complaint):
        check(faulty)
