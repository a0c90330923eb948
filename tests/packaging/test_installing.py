"""A wheel, an sdist and a git URL each install outside the checkout, and serve.

Each compiles the whole project. The wheel is built from the sdist, so it stands for all three
in make test-all, and the others are left to make soak.
"""

import os
import sys
from zipfile import ZipFile

import pytest

from tests.packaging.commands import PIP, ROOT, copy_source, run

pytestmark = [pytest.mark.builds, pytest.mark.timeout(900)]

TEST_ONLY = {"hotset/engine/store/audit"}
CYTHON_SOURCES = {".pyx", ".pxd", ".pxi", ".h"}


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    command = sys.executable, "-m", "build", "--sdist", "--outdir", folder, copy_source(folder)
    run(*command, build="nothing")  # an sdist holds no C
    return next(folder.glob("*.tar.gz"))


@pytest.fixture(scope="module")
def wheel(sdist, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", folder, sdist)
    return next(folder.glob("*.whl"))


@pytest.fixture
def git_url(program, tmp_path):
    source, user = copy_source(tmp_path), ["-c", "user.name=test", "-c", "user.email=t@localhost"]
    for words in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]:
        run(program("git", "git"), "-C", source, *user, *words)
    return f"git+file://{source}"


@pytest.fixture(scope="module")
def wheel_files(wheel):
    with ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if name.startswith("hotset/")}


def source_files(is_wanted):
    """Named as in a wheel."""
    return {
        path.relative_to(ROOT / "src").as_posix()
        for path in (ROOT / "src/hotset").rglob("*")
        if path.is_file() and not path.name.startswith(".") and is_wanted(path.suffix)
    }


def module_of(name):
    return name.partition(".")[0]


def test_the_wheel_has_every_python_module_stub_and_data_file(wheel_files):
    files = source_files(lambda suffix: suffix not in {".so", ".pyc", *CYTHON_SOURCES})
    assert {"lua", "js", "html", "pyi", "typed"} <= {name.rpartition(".")[2] for name in files}
    assert {name for name in files if module_of(name) not in TEST_ONLY} - wheel_files == set()


def test_the_wheel_has_every_extension_module_but_those_for_tests(wheel_files):
    modules = set(map(module_of, source_files(lambda suffix: suffix == ".pyx")))
    compiled = {module_of(name) for name in wheel_files if name.endswith(".so")}
    assert modules - compiled == TEST_ONLY
    assert [name for name in wheel_files if module_of(name) in TEST_ONLY] == []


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
    port = "-p", server.ports["redis"]
    assert run(hotset, "cli", *port, "PING") == "PONG\n"
    assert '"k"' in run(hotset, "dump", *port)
    assert "1 key" in run(hotset, "top", *port, "-i", "1ms")
    assert "100 requests" in run(hotset, "bench", *port, "--requests", 100)
    assert "3 reads of 2 keys" in run(hotset, "simulate", input="a\nb\na\n")
