import subprocess
import sys

import pytest

from hotset import SharedCache


@pytest.fixture
def cache(store_dir):
    with SharedCache("app", max_bytes="4MiB") as cache:
        yield cache


@pytest.fixture
def in_small_folder(program, store_dir):
    """Runs Python code whose stores are on a tmpfs of 8 MiB, and gives what it prints."""
    unshare = [program("unshare", "util-linux"), "--map-root-user", "--mount", "sh", "-ec"]
    mounted = [*unshare, f'mount -t tmpfs -o size=8m none {store_dir}; exec "$@"', "sh"]
    if subprocess.run([*mounted, "true"], check=False).returncode:
        pytest.skip("needs the right to make user and mount namespaces")
    return lambda code: subprocess.check_output([*mounted, sys.executable, "-c", code], text=True)
