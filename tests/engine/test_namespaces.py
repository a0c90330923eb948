"""Containers that share /dev/shm, but not their process ids, clocks or C library."""

import errno
import os
import struct
import subprocess
import sys
from contextlib import contextmanager

import pytest

from hotset import SharedCache, StoreError
from hotset.engine.named.files import store_path
from hotset.engine.named.opening import open_store
from tests.support.servers import HOTSET, eventually

pytestmark = pytest.mark.usefixtures("store_dir")

OWN_PIDS = ["--pid"]
LATER_FIELDS = slice(157, 181)  # of the header, which the first release leaves zero


def clock_ahead(seconds):
    return ["--time", f"--monotonic={seconds}"]


@pytest.fixture
def unshare(program):
    command = [program("unshare", "util-linux"), "--map-root-user", "--kill-child"]
    if subprocess.run([*command, *OWN_PIDS, *clock_ahead(1), "true"], check=False).returncode:
        pytest.skip("needs the right to make user, PID and time namespaces")
    return command


@pytest.fixture
def container(unshare):
    """Runs Python in new namespaces, until the block ends. It gives the first line printed."""

    @contextmanager
    def run(flags, code):
        script = (
            f"import hotset\ntry: cache = hotset.SharedCache('app'); {code}\n"
            "except hotset.StoreError as error: print(error)\nopen(0).read()"
        )
        command = [*unshare, *flags, sys.executable, "-uc", script]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            yield process.stdout.readline().decode().strip()

    return run


def overwrite(start, data):
    with store_path("app").open("r+b") as file:
        file.seek(start)
        file.write(data)


def make_it_the_first_releases():
    overwrite(LATER_FIELDS.start, bytes(LATER_FIELDS.stop - LATER_FIELDS.start))


@pytest.mark.parametrize(("flags", "kind"), [(OWN_PIDS, "PID"), (clock_ahead(1000), "time")])
def test_a_second_namespace_is_refused_while_the_first_has_users(container, flags, kind):
    with SharedCache("app") as cache:
        cache["k"] = "v"
        with container(flags, "print(cache['k'])") as said:
            assert f"in use in another {kind} namespace" in said
            assert "shareProcessNamespace" in said
            assert SharedCache("app")["k"] == "v"  # the refused one does not count as a user
    with container(flags, "print(cache['k'])") as said:
        assert said == "v"
        with pytest.raises(StoreError, match=f"another {kind} namespace"):
            SharedCache("app")
    assert SharedCache("app")["k"] == "v"


def test_of_containers_that_start_together_exactly_one_attaches(unshare):
    script = (
        "import hotset, sys; make = hotset.SharedCache; print(); input()\n"
        "try: cache = make('app'); print('attached')\n"
        "except hotset.StoreError: print('refused')\nsys.stdin.read()"
    )
    command, pipes = [*unshare, *OWN_PIDS, sys.executable, "-uc", script], subprocess.PIPE
    open_store("app")
    processes = [subprocess.Popen(command, stdin=pipes, stdout=pipes, bufsize=0) for _ in range(4)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
    said = sorted(process.stdout.readline() for process in processes)
    for process in processes:
        process.communicate()
    assert said == [b"attached\n"] + [b"refused\n"] * 3


def test_a_container_attaches_after_the_last_was_killed_in_a_write(unshare, container):
    script = "import hotset; c = hotset.SharedCache('app')\nwhile 1: c['k'] = c.get('k', 'v')"
    with subprocess.Popen([*unshare, *OWN_PIDS, sys.executable, "-c", script]) as first:
        eventually(lambda: "in another PID namespace" in listing())
        first.kill()
    eventually(lambda: "namespace" not in listing())
    with container(OWN_PIDS, "cache['k'] = 'new'; print(cache['k'])") as said:
        assert said == "new"


def listing():
    return subprocess.check_output([*HOTSET, "stores"], text=True)


@pytest.mark.parametrize("is_the_first_releases", [False, True])
def test_deadlines_hold_from_one_time_namespace_to_the_next(container, is_the_first_releases):
    with container(clock_ahead(50_000), "cache.set('k', 1, ttl=600); print()"):
        pass
    if is_the_first_releases:
        make_it_the_first_releases()
    for flags in clock_ahead(100_000), [], clock_ahead(1000):
        with container(flags, "print(cache.ttl('k'))") as said:
            assert 500 < float(said) <= 600


def test_a_handle_that_is_forked_into_another_namespace_is_refused(container):
    code = (
        "import ctypes, os; assert not ctypes.CDLL(None).unshare(0x20000000)\n"  # CLONE_NEWPID
        "finally: pass\ntry: os.wait() if os.fork() else print(cache.get('k'))"
    )
    with container([], code) as said:
        assert "in another PID namespace" in said


def test_a_store_can_be_destroyed_from_outside_its_container(container):
    with container(OWN_PIDS, "print()"):
        subprocess.run([*HOTSET, "stores", "destroy", "app"], check=True)
        assert SharedCache("app").add("k", 1)


def confstr_of_musl(_name):
    raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))


def test_musl_and_glibc_refuse_each_others_stores(monkeypatch):
    open_store("glibc")
    with monkeypatch.context() as on_musl:
        on_musl.setattr(os, "confstr", confstr_of_musl)
        assert open_store("musl").header.seed == open_store("musl").header.seed
        with pytest.raises(StoreError, match="those of 'glibc', and this is 'musl'"):
            open_store("glibc")
    with pytest.raises(StoreError, match="those of 'musl', and this is 'glibc'"):
        open_store("musl")
    # Which is what the first release asks for, on musl too.
    with store_path("musl").open("rb") as file:
        assert file.read(18)[12:] == b"glibc-"


def test_a_store_of_the_first_release_is_known_by_its_mutexes(monkeypatch):
    mutex_of_musl = struct.pack("i36x", 0x84)  # robust and process-shared, from musl 1.2.3
    first_mutex = open_store("app").header.geometry.shard_states
    make_it_the_first_releases()
    open_store("app")
    overwrite(first_mutex, mutex_of_musl)
    with pytest.raises(StoreError, match="another C library"):
        open_store("app")
    monkeypatch.setattr(os, "confstr", confstr_of_musl)
    monkeypatch.setattr("hotset.engine.named.store.new_lock_bytes", lambda: mutex_of_musl)
    open_store("app")
