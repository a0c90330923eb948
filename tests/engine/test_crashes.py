import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

HERE = Path(__file__).parent


pytestmark = [pytest.mark.builds, pytest.mark.timeout(900), pytest.mark.usefixtures("store_dir")]


@pytest.fixture
def crash_points(tmp_path):
    """Builds the engine so that it can be killed on entering any basic block."""
    compiler, hook = sysconfig.get_config_var("CC").split(), tmp_path / "hook.so"
    subprocess.run([*compiler, "-shared", "-fPIC", "-o", hook, HERE / "crash_points.c"], check=True)
    subprocess.run(
        [
            sys.executable,
            "setup.py",
            "--quiet",
            "build",
            "-b",
            tmp_path,
            "--build-lib",
            tmp_path / "lib",
        ],
        cwd=HERE.parents[1],
        env=os.environ | {"HOTSET_BUILD": "crash-points"},
        check=True,
    )
    settings = {"PYTHONPATH": str(tmp_path / "lib"), "HOTSET_STORE_CEILING": "256KiB"}
    return lambda *arguments: subprocess.check_output(
        [sys.executable, HERE / "crash_points.py", hook, *arguments],
        env=os.environ | settings,
        text=True,
    )


@pytest.mark.soak
def test_a_resize_may_die_at_any_step_and_another_process_finishes_it(crash_points):
    for policy in "lru", "tinylfu":
        report = crash_points(policy, "grow", "shrink", "limit", "policy")
        steps, recovered = zip(
            *(map(int, line.split()[1:]) for line in report.splitlines()), strict=True
        )
        assert min(steps) > 100, report
        assert min(recovered[1:]) > 0, report


def test_a_writer_may_die_at_any_step_and_the_store_and_journal_stay_right(crash_points):
    for policy in "lru", "tinylfu":
        report = crash_points(policy)
        outcomes = [line.split() for line in report.splitlines()]
        assert len(outcomes) == 19
        for name, *counts in outcomes:
            steps, recovered, lost, seen = map(int, counts)
            assert steps > 100, report
            assert lost >= recovered > 10, report
            assert seen > 0 or "overrun" in name, report
