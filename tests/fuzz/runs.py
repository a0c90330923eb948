"""Runs a target in a process of its own, on the build that has sanitizers and coverage."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tests.fuzz import routes
from tests.support.servers import running_hotset

FOLDER = Path("build/fuzz")

_LIMITS = ["-max_len=4096", "-timeout=20", "-rss_limit_mb=2048", "-malloc_limit_mb=512"]


class Result(NamedTuple):
    figures: str
    reproduction: str | None  # a command, if there is a finding


def log_of(name):
    (FOLDER / name).mkdir(exist_ok=True)
    return FOLDER / name / "log"


def fuzz_parser(name, seconds, seed):
    folder = FOLDER / name
    flags = [f"-max_total_time={seconds}", f"-seed={seed}", f"-artifact_prefix={folder}/"]
    command = _guided(name, *flags, "-print_final_stats=1", folder / "corpus")
    status, log = _logged(name, command, env=_sanitized())
    runs = _last(r"number_of_executed_units: (\d+)|^#(\d+)", log)
    edges, features = _last(r" cov: (\d+)", log), _last(r" ft: (\d+)", log)
    saved = re.search(r"Test unit written to (\S+)", log)
    again = f"{name} --replay {saved[1]}" if saved else name
    figures = f"{runs:,} runs, {edges:,} edges, {features:,} features"
    return Result(figures, f'make fuzz ARGS="{again}"' if status else None)


def replay(name, path):
    log_of(name)
    return subprocess.run(_guided(name, path.absolute()), env=_sanitized()).returncode


def fuzz_http(seconds, seed):
    """The server must also stop cleanly, with no traceback in its log."""
    again = f'make fuzz ARGS="http --seconds {seconds} --seed {seed}"'
    try:
        with running_hotset(*routes.SERVER_FLAGS, env=_sanitized()) as server:
            command = routes.schemathesis(server, f"--max-time={seconds}", f"--seed={seed}")
            status, log = _logged("http", command, cwd=FOLDER / "http", env=routes.environment())
    except AssertionError as error:
        with log_of("http").open("a") as file:
            print(f"The server failed:\n{error}", file=file)
        return Result("the server failed", again)
    runs, operations = _last(r"(\d+) generated", log), _last(r"Tested: (\d+)", log)
    return Result(f"{runs:,} runs, {operations} operations", again if status else None)


def _guided(name, *flags):
    return [sys.executable, "-m", "tests.fuzz.guided", name, FOLDER / name, *_LIMITS, *flags]


def _sanitized():
    """CPython keeps memory until it exits, so leak reports would be about CPython."""
    return os.environ | {
        "PYTHONPATH": str((FOLDER / "lib").absolute()),
        "PYTHONMALLOC": "malloc",
        "LD_PRELOAD": str(Path(find_spec("atheris").origin).parents[1] / "asan_with_fuzzer.so"),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }


def _logged(name, command, **options):
    with log_of(name).open("w") as log:
        status = subprocess.run(command, stdout=log, stderr=log, **options).returncode
    return status, log_of(name).read_text(errors="replace")


def _last(pattern, log):
    numbers = [match[match.lastindex] for match in re.finditer(pattern, log, re.MULTILINE)]
    return int(numbers[-1]) if numbers else 0
