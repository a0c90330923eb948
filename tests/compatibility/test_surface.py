"""A program written against a release keeps working: names may be added, and none may change."""

import json
from pathlib import Path

import pytest

from tests.compatibility import surface

RELEASES = sorted(Path(__file__).parent.glob("release-*"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
CATCH_ALL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(released, present):
    """The ways in which a call that suited the released parameters could fail or differ now."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if kind in CATCH_ALL:
            if all(kind != each[1] for each in present):
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif kind in BY_POSITION and (now[name][0] != place or now[name][1] not in BY_POSITION):
            yield f"{name} has moved"
        elif kind != "POSITIONAL_ONLY" == now[name][1]:
            yield f"{name} is no longer a keyword"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in released}
    for name, kind, default in present:
        if name not in known and default is None and kind not in CATCH_ALL:
            yield f"{name} is new and required"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def test_every_released_function_takes_the_same_arguments(release):
    released, present = json.loads((release / "library.json").read_text()), surface.library()
    assert sorted(released.keys() - present.keys()) == []
    assert [
        f"{name}: {problem}"
        for name, parameters in released.items()
        if parameters is not None
        for problem in breaks(parameters, present[name] or [])
    ] == []


def test_every_released_error_flag_command_and_route_is_still_there(release):
    released, present = json.loads((release / "names.json").read_text()), surface.names()
    assert all(released.values())
    missing = {kind: sorted(set(names) - set(present[kind])) for kind, names in released.items()}
    assert missing == {kind: [] for kind in released}


@pytest.mark.parametrize(
    ("changed", "problems"),
    [
        (lambda key, ttl=None, more=1, *, tags=(): None, []),
        (lambda key: None, ["ttl is gone"]),
        (lambda key, *, ttl=None: None, ["ttl has moved"]),
        (lambda key, /, ttl=None: None, ["key is no longer a keyword"]),
        (lambda key, ttl=0: None, ["ttl has another default"]),
        (lambda key, ttl=None, *, tags: None, ["tags is new and required"]),
    ],
)
def test_the_comparison_of_signatures_finds_each_kind_of_break(changed, problems):
    released = surface.parameters_of(lambda key, ttl=None: None)
    assert list(breaks(released, surface.parameters_of(changed))) == problems
