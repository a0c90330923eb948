"""A memoized function's keys are the same in every process."""

import os
import subprocess
import sys

import pytest

from hotset import cached

pytestmark = pytest.mark.usefixtures("store_dir")


def test_keys_are_the_same_in_every_process(tmp_path):
    (tmp_path / "script.py").write_text("""
import dataclasses, datetime, decimal, enum, os, pathlib, uuid
from hotset import SharedCache, cached

Colour = enum.Enum("Colour", "RED GREEN")
Point = dataclasses.make_dataclass("Point", ["x", "y"])

@cached(SharedCache("app"))
def function(*args, **kwargs):
    return os.getpid() if "x" not in {"a", "b", "c"} else 0

words = list({"alpha", "beta", "gamma", "delta", "epsilon"})
print(function(
    set(words), dict.fromkeys(words), Colour.RED, Point(1, {*words}), decimal.Decimal("1.0"),
    datetime.datetime(2020, 1, 1), uuid.UUID(int=1), pathlib.Path("a"), **dict.fromkeys(words),
))
""")
    command = [sys.executable, tmp_path / "script.py"]
    outputs = {
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "123"
    }
    assert len(outputs) == 1


def test_closures_over_different_objects_differ_between_processes(tmp_path):
    (tmp_path / "script.py").write_text("""
import os, sys, threading
from hotset import SharedCache, cached

class Client:
    def __init__(self, tenant):
        self.settings, self.lock = {"tenant": tenant, "socket": object()}, threading.Lock()
    def who(self):
        return self.settings["tenant"]

def make(client, cache):
    return cached(cache)(lambda: [client.who(), cache.incr("calls")])

cache, client = SharedCache("app"), Client(sys.argv[1])
print(cached(cache)(client.who)(), *make(client, cache)())
""")
    command = [sys.executable, tmp_path / "script.py"]
    outputs = [subprocess.check_output([*command, tenant], text=True) for tenant in "aba"]
    assert outputs == ["a a 1\n", "b b 2\n", "a a 1\n"]


def test_an_objects_address_is_no_key(cache):
    with pytest.raises(TypeError, match="'x': the type object has no key that is the same"):
        cached(cache)(lambda x: 1)(object())
