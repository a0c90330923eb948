"""The CPU time to build the wheel, beside that of another revision."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.results import Row, cost_row, interleaved

RELEASE = "96e1bf7"

_ROOT = Path(__file__).parents[1]
_ROUNDS = 2  # a build takes minutes, and with two rounds each tree goes first once


def _git(*words: str) -> bytes:
    return subprocess.check_output(["git", "-C", _ROOT, *words])


def commit_of(revision: str) -> str | None:
    """A revision's short hash, or None if this clone does not have it."""
    try:
        found = _git("rev-parse", "--verify", "--quiet", "--short", f"{revision}^{{commit}}")
    except subprocess.CalledProcessError:
        return None
    return found.decode().strip()


def _copy_working_tree(folder: str) -> None:
    """Changes that are not committed are copied too, but nothing that an earlier build made."""
    listing = _git("ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in map(os.fsdecode, listing.split(b"\0")):
        if (_ROOT / name).is_file():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(_ROOT / name, Path(folder, name))


def _copy_revision(revision: str, folder: str) -> None:
    subprocess.run(["tar", "-x", "-C", folder], input=_git("archive", revision), check=True)


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _build_cpu(copy_sources: Callable[[str], None]) -> float:
    """Without isolation, both trees get the same Cython, and installing it is not counted."""
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--no-build-isolation"]
    environment = os.environ | {"HOTSET_BUILD": "release", "CCACHE_DISABLE": "1"}
    with tempfile.TemporaryDirectory() as folder:
        copy_sources(folder)
        before = _children_cpu()
        subprocess.run([*command, "."], cwd=folder, env=environment, check=True)
        return _children_cpu() - before


def wheel(revision: str) -> Iterator[Row]:
    trees = _copy_working_tree, partial(_copy_revision, revision)
    times = interleaved(*(partial(_build_cpu, tree) for tree in trees), rounds=_ROUNDS)
    yield cost_row("CPU time to build the wheel ÷ that revision's", *times, 0.6)
