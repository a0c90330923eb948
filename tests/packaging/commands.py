"""Runs pip and the build tools as a user would, apart from the tests' own environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip"]


def run(*command, build="unoptimized", **options):
    """Return the output. `build` is setup.py's HOTSET_BUILD; the other tests have the real one."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["HOTSET_BUILD"] = build
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=environment, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_source(folder):
    """The working tree as a clone would have it, with nothing built."""
    built = shutil.ignore_patterns(".*", "build", "dist", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "hotset", ignore=built)
