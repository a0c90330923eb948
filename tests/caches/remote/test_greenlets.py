"""gevent and eventlet, whenever they patch the process."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

pytestmark = pytest.mark.ordinary_build  # gevent has no build for free-threaded Python

HERE = Path(__file__).parent
ORDERS = [
    "patch make",
    "make patch",
    "make use patch",
    "patch make use fork",
    "make use patch fork",
    "make use fork patch",
    "make fork use patch",
    "fork make patch",
]


@contextmanager
def running(*arguments, **options):
    """In a group of its own, so that a child that hangs is ended too."""
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=HERE, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(params=["gevent", "eventlet"])
def run_steps(request, valkey_url):
    if not find_spec(request.param):  # importing eventlet would make this process's forks warn
        pytest.skip(f"needs {request.param}")

    def run(steps, seconds=40):
        arguments = "greenlets.py", request.param, valkey_url, *steps.split()
        with running(*arguments, stderr=subprocess.PIPE, text=True) as process:
            errors = process.communicate(timeout=seconds)[1]
        assert (process.returncode, "Traceback" in errors) == (0, False), errors

    return run


@pytest.mark.parametrize("order", ORDERS)
def test_greenlets_load_together_in_any_order_of_use_fork_and_patch(run_steps, order):
    run_steps(f"{order} load")


def test_a_long_load_after_a_patch_gives_no_greenlets_work_to_a_thread(run_steps):
    run_steps("make use patch load_slowly")


def test_a_cache_from_after_a_patch_is_swept_by_a_greenlet(run_steps):
    run_steps("make use patch expire")


def test_a_load_that_spans_the_patch_is_stored(run_steps):
    run_steps("make patch_while_loading")


def test_greenlets_that_make_a_caches_first_calls_take_few_connections(run_steps):
    run_steps("patch make read_together")


def test_a_child_leaves_its_parents_claims_alone(run_steps):
    run_steps("patch make fork_while_loading")


def test_a_child_takes_none_of_its_parents_replies(run_steps):
    run_steps("patch make fork_while_calling")


@pytest.mark.soak
@pytest.mark.timeout(300)
def test_20000_greenlets_that_load_at_once_are_all_stored(run_steps):
    run_steps("make patch burst", seconds=280)


def test_a_preloaded_site_under_gunicorn_with_gevent(valkey_url):
    pytest.importorskip("gevent")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        flags = f"--preload -k gevent --workers 2 --bind fd://{listener.fileno()}".split()
        site = f"http://127.0.0.1:{listener.getsockname()[1]}"

        def get(path):
            with build_opener(ProxyHandler({})).open(site + path, timeout=30) as response:
                return response.read().decode().splitlines()

        with (
            running(
                *("-m", "gunicorn", *flags, "greenlet_site:application"),
                env=os.environ | {"SITE_CACHE_URL": valkey_url},
                pass_fds=[listener.fileno()],
            ),
            ThreadPoolExecutor(8) as pool,
        ):
            paths = ["/a", "/b", "/c", "/d"] * 2
            for path, pages in zip(paths, pool.map(get, paths), strict=True):
                assert pages == [f"{path}{number % 10} 1" for number in range(20)]
