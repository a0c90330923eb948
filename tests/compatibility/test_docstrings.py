"""Each public class and function has a docstring that names each of its parameters."""

import inspect
import re

import pytest

import hotset
import hotset.django
import hotset.flask
import hotset.prometheus
from tests.compatibility.surface import ADAPTERS, parameters_of

SIGNATURE_LINE = re.compile(r"\A[\w.]+\(.*\)$", re.MULTILINE)  # which Cython adds


def public_callables():
    named = {name: getattr(hotset, name) for name in hotset.__all__}
    for path in ADAPTERS:
        module, _, name = path.partition(".")
        named[path] = getattr(getattr(hotset, module), name)
    found = dict(named)
    for name, thing in named.items():
        if isinstance(thing, type):
            found |= {f"{name}.{attribute}": each for attribute, each in own_members(thing)}
    memoized = hotset.cached(abs)
    for attribute in "cache_info", "cache_clear", "invalidate":
        found[f"cached().{attribute}"] = getattr(memoized, attribute)
    return found


def own_members(public_class):
    """Its public methods and properties, less those that it inherits from outside hotset."""
    for attribute in dir(public_class):
        owner = next(each for each in public_class.__mro__ if attribute in vars(each))
        if not attribute.startswith("_") and owner.__module__.startswith("hotset"):
            member = getattr(public_class, attribute)
            if inspect.isroutine(member) or isinstance(member, property):
                yield attribute, member


def gaps(thing):
    text = SIGNATURE_LINE.sub("", thing.__doc__ or "").strip()
    if not text:
        return ["a docstring"]
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    parameters = [] if is_error or isinstance(thing, property) else parameters_of(thing)
    assert parameters is not None, "its signature cannot be read"
    return [
        name
        for name, _, _ in parameters
        if not re.search(rf"`{name}`|^\s*\**{name}:", text, re.MULTILINE)
    ]


PUBLIC = public_callables()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_names_each_parameter(name):
    assert gaps(PUBLIC[name]) == []


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        (None, ["a docstring"]),
        ("Cache.get(self, key, default=None)", ["a docstring"]),
        ("The key's value, or `default`.", ["key"]),
        ("Read, or give `default`.\n\nArgs:\n    key: The entry's key.", []),
    ],
)
def test_the_check_of_docstrings_finds_each_kind_of_gap(docstring, expected):
    def get(key, default=None):
        pass

    get.__doc__ = docstring
    assert gaps(get) == expected
