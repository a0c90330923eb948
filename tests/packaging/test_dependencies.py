"""The declared versions of the dependencies are wide enough, and true.

These tests use pip's configured index, and compile nothing of hotset's.
"""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import hotset
from tests.packaging.commands import PIP, ROOT, copy_source, run

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

TEST_TOOLS = [
    "hypothesis",
    "openapi-spec-validator",
    "pexpect",
    "pytest",
    "pytest-timeout",
    "trustme",
    "zstandard",
]
# What exercises each dependency, in the environment that has their least versions.
TESTS_BY_DEPENDENCY = {
    "backports.zstd": [
        "tests/caches/test_compression.py",
        "tests/insight/test_traces.py",
        "tests/persistence/test_wrong_records.py",
    ],
    "hiredis": ["tests/cluster/test_serving.py::test_the_line_protocol_is_forwarded"],
    "httptools": ["tests/http/test_session.py"],
    "httpx": ["tests/cluster/test_joining.py"],
    "lupa": ["tests/commands/test_scripts.py"],
    "msgpack": ["tests/commands/test_scripts.py"],
    "msgspec": ["tests/http/test_routes.py", "tests/cli/test_dump_and_load.py"],
    "prometheus_client": ["tests/http/test_metrics.py", "tests/test_prometheus.py"],
    "prompt_toolkit": ["tests/cli/test_shell.py"],
    "redis": [
        "tests/caches/test_contract.py",
        "tests/caches/remote/test_cache.py",
        "tests/caches/remote/test_event_loops.py",
        "tests/caches/remote/test_topologies.py",
        "tests/cli/test_main.py",
    ],
    "rich": ["tests/cli/test_top.py", "tests/cli/test_bench.py"],
    "uvloop": ["tests/server/test_tls.py"],
    "xxhash": ["tests/caches/memoize/test_stand_ins.py"],
    "zstandard": ["tests/caches/test_compression.py"],
}


def dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = map(Requirement, project["dependencies"])
    return [each for each in declared if not each.marker or each.marker.evaluate()]


def least_version_of(requirement):
    (least,) = (each.version for each in requirement.specifier if each.operator == ">=")
    return f"{requirement.name}=={least}"


def resolve(*requirements):
    """The versions that pip would put in an empty environment."""
    flags = "--dry-run", "--ignore-installed", "--quiet", "--report", "-"
    chosen = json.loads(run(*PIP, "install", *flags, *requirements))["install"]
    return {each["metadata"]["name"].lower(): each["metadata"]["version"] for each in chosen}


@pytest.fixture(scope="module")
def uncompiled_wheel(tmp_path_factory):
    """It has the real metadata, which is all that a resolver reads."""
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", folder, copy_source(folder), build="nothing")
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize(
    "queue", ["arq", "celery[redis]==5.5.*", "celery[redis]", "dramatiq[redis]", "rq"]
)
def test_it_installs_beside_a_task_queue_and_downgrades_nothing(queue, uncompiled_wheel):
    alone, together = resolve(queue), resolve(queue, uncompiled_wheel)
    assert together["hotset"] == hotset.__version__
    assert {name: together.get(name) for name in alone} == alone


def test_the_redis_py_that_fails_with_many_open_files_is_never_chosen():
    (redis,) = (each for each in dependencies() if each.name == "redis")
    assert list(redis.specifier.filter(["7.4.1", "8.0.0", "8.0.1"])) == ["7.4.1", "8.0.1"]


def test_it_works_with_the_least_version_of_every_dependency(tmp_path, valkey_binary, etcd_binary):
    """The new environment imports the hotset that is already built."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    run(*PIP, "--python", python, "install", *map(least_version_of, dependencies()), *TEST_TOOLS)
    (site_packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (site_packages / "hotset.pth").write_text(str(Path(hotset.__file__).parents[1]))
    (python.parent / "valkey-server").symlink_to(valkey_binary)

    tests = sorted({test for each in dependencies() for test in TESTS_BY_DEPENDENCY[each.name]})
    flags = "-q", "-p", "no:cacheprovider", "-m", "not (slow or soak)"
    with tempfile.TemporaryDirectory() as short:  # since a Unix socket's path has 108 bytes
        run(python, "-m", "pytest", *flags, "--basetemp", short, *tests, cwd=ROOT)
