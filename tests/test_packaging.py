"""A wheel, an sdist and a git URL each install outside the checkout, and serve.

Each compiles the whole project. The wheel is built from the sdist, so it stands for all three
in make test, and the others are left to make soak.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

pytestmark = [pytest.mark.builds, pytest.mark.timeout(900)]


def run(*command, build="unoptimized", **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["HOTSET_BUILD"] = build  # the other tests have the real one
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=environment, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree as a clone would have it, with nothing built."""
    target = tmp_path_factory.mktemp("source") / "hotset"
    built = shutil.ignore_patterns(".*", "build", "dist", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, target, ignore=built)


@pytest.fixture(scope="module")
def sdist(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    run(
        sys.executable,
        "-m",
        "build",
        "--sdist",
        "--outdir",
        folder,
        shutil.copytree(source, folder / "tree"),
        build="nothing",  # an sdist holds no C, so translating to it would only take time
    )
    return next(folder.glob("*.tar.gz"))


@pytest.fixture
def wheel(sdist, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, sdist)
    return next(tmp_path.glob("*.whl"))


@pytest.fixture
def git_url(source, program):
    git = [
        program("git", "git"),
        "-C",
        source,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
    ]
    for words in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]:
        run(*git, *words)
    return f"git+file://{source}"


@pytest.mark.parametrize(
    "package",
    ["wheel", *(pytest.param(name, marks=pytest.mark.soak) for name in ("sdist", "git_url"))],
)
def test_it_installs_and_serves(package, request, tmp_path, serve):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", request.getfixturevalue(package), cwd=tmp_path)
    hotset = tmp_path / "venv/bin/hotset"
    server = serve(command=[hotset], cwd=tmp_path, env={"PATH": os.defpath})
    assert server.redis()("SET", "k", "v") == "OK"
    assert (server.http()("GET", "/v1/cache/k").body, server.line()("GET k")) == (b"v", "VALUE v")
    assert server.redis()("EVAL", "return 1", 0) == 1
    assert server.http()("GET", "/static/main.js").status == 200
    run(hotset, "cli", "-p", server.ports["redis"], "PING")
    run(hotset, "bench", "-p", server.ports["redis"], "--requests", 100)
