"""What mypy and pyright see of caches and memoized functions.

Each checks the programs in `typed/`, where an ignored error that does not occur is itself an error.
"""

import json
import pickle
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from hotset import Cache


@pytest.fixture
def programs(tmp_path):
    return shutil.copytree(Path(__file__).with_name("typed"), tmp_path / "typed")


def test_strict_mypy_accepts_right_uses_and_refuses_wrong_ones(programs, tmp_path):
    from mypy import api

    flags = ["--strict", "--config-file", "", "--cache-dir", str(tmp_path)]
    report, _, status = api.run([*flags, str(programs)])
    assert status == 0, report


def test_pyright_accepts_right_uses_and_refuses_wrong_ones(programs, program):
    settings = {"enableTypeIgnoreComments": False, "reportUnnecessaryTypeIgnoreComment": "error"}
    (programs / "pyrightconfig.json").write_text(json.dumps(settings))
    # The package's own command would look for a newer release, and might download Node.
    script = Path(find_spec("pyright").origin).parent / "dist/index.js"
    command = [program("node", "nodejs"), script, "--outputjson", "--pythonpath", sys.executable]
    result = subprocess.run(command, cwd=programs, capture_output=True, text=True, check=False)
    report = json.loads(result.stdout)
    assert report["generalDiagnostics"] == []
    assert report["summary"]["filesAnalyzed"] == len(list(programs.glob("*.py")))


def test_value_type_may_be_given_as_a_cache_is_made(cache):
    parameters = (str, int) if isinstance(cache, Cache) else int
    make, arguments = type(cache)[parameters], [] if isinstance(cache, Cache) else [cache.name]
    with make(*arguments) as typed:
        typed["k"] = 1
        assert (type(typed), pickle.loads(pickle.dumps(typed))["k"]) == (type(cache), 1)
