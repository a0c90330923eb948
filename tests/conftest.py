import os
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import hotset.caches.remote  # noqa: F401  # before redis is, so that the GIL stays off if it is
from tests.support.authority import Authority
from tests.support.clusters import Cluster, running_etcd
from tests.support.servers import eventually, running_hotset, running_valkey

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for _name in list(os.environ):
    if _name in ("PORT", "CAPACITY_BYTES", "SWEEP_INTERVAL_MS") or _name.startswith("HOTSET_"):
        del os.environ[_name]

# A shell starts its background jobs with SIGINT ignored, and our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--soak-minutes", type=float, default=20, help="how long the soak of all protocols lasts"
    )


@pytest.hookimpl(tryfirst=True)  # before -m chooses by marker
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("builds"):
            item.add_marker(pytest.mark.slow)
        if "store_dir" in item.fixturenames:
            item.add_marker(pytest.mark.linux)
    # The longest tests start first, so that the run does not end by waiting for one of them.
    items.sort(key=lambda item: item.get_closest_marker("builds") is None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI must run every test. {report.longrepr[2]}"
    return report


@pytest.fixture
def store_dir(monkeypatch):
    """A folder on tmpfs for this test's named stores."""
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="hotset-test-") as folder:
        monkeypatch.setenv("HOTSET_STORE_DIR", folder)
        yield Path(folder)


@pytest.fixture
def serve(request):
    """Starts servers with the given flags, and checks afterwards that each stops cleanly."""
    if "store_dir" in request.fixturenames:  # it must go last, or a server would stop for its loss
        request.getfixturevalue("store_dir")
    with ExitStack() as cleanup:
        yield lambda *flags, **options: cleanup.enter_context(running_hotset(*flags, **options))


@pytest.fixture(scope="session")
def shared_server():
    with running_hotset("--memcached-port", 0) as server:
        yield server


@pytest.fixture
def server(shared_server):
    """An empty server with the default settings, which the test must leave as they are."""
    client = shared_server.redis()
    client("CLIENT", "KILL", "SKIPME", "yes")  # whichever an earlier test left open
    eventually(lambda: client.info()["connected_clients"] == "1", pause=0.001)
    client("FLUSHALL")
    client("CONFIG", "RESETSTAT")
    client.close()
    yield shared_server
    shared_server.close_clients()


@pytest.fixture
def redis(server):
    return server.redis()


@pytest.fixture(scope="session")
def valkey_binary():
    beside_python = shutil.which("valkey-server", path=Path(sys.executable).parent)
    return beside_python or pytest.skip("needs Valkey: tests/support/get-valkey .venv")


@pytest.fixture(scope="session")
def valkey(valkey_binary):
    with running_valkey(valkey_binary) as server:
        yield server


@pytest.fixture
def theirs(valkey):
    """A client of an empty Valkey."""
    client = valkey.redis()
    client("FLUSHALL")
    yield client
    valkey.close_clients()


@pytest.fixture(scope="session")
def program():
    """Finds a program, or skips the test and says which package has it."""

    def find(name, package):
        return shutil.which(name) or pytest.skip(f"needs {name}: apt-get install {package}")

    return find


@pytest.fixture(scope="session")
def node_script(program):
    """Gives the command and the environment for a script in tests/interop/node."""
    modules, folder = Path(sys.prefix, "node_modules"), Path(__file__).parent / "interop/node"
    if not modules.exists():
        pytest.skip(f"needs Node's clients: npm install --prefix {sys.prefix} ioredis redis")
    node, environment = program("node", "nodejs"), {"NODE_PATH": str(modules), "PATH": os.defpath}
    return lambda name, port: ([node, folder / name, str(port)], environment)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture(scope="session")
def etcd_binary(program):
    return program("etcd", "etcd-server")


@pytest.fixture(scope="session")
def etcd(etcd_binary):
    with running_etcd(etcd_binary) as running:
        yield running


@pytest.fixture
def new_cluster(etcd):
    """Starts clusters of so many nodes, with the given flags, and waits until they settle."""
    with ExitStack() as cleanup:
        yield lambda count, *flags: cleanup.enter_context(Cluster(etcd.url, *flags)).grow(count)


@pytest.fixture(scope="session")
def shared_cluster(etcd):
    """Its lease is long, so that a busy machine costs no node its keys."""
    with Cluster(etcd.url, "--cluster-lease", "60s", "--memcached-port", 0) as cluster:
        yield cluster.grow(3)


@pytest.fixture
def cluster(shared_cluster):
    """Three empty nodes, which the test must leave running."""
    for node in shared_cluster.nodes:
        assert node.redis()("FLUSHALL") == "OK"
    yield shared_cluster
    shared_cluster.close_clients()
