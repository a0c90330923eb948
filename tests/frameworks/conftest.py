import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.clients import Http
from tests.support.servers import eventually


class Site:
    def __init__(self, address):
        self.address = address

    def get(self, path, **headers):
        """Over a new connection, so that any worker may answer."""
        client = Http(self.address)
        try:
            response = client("GET", path, **headers)
        finally:
            client.close()
        assert response.status == 200, response.body
        return response

    def from_several_workers(self, path, **headers):
        bodies, workers = [], set()

        def ask():
            response = self.get(path, **headers)
            bodies.append(response.body)
            workers.add(response.headers["X-Worker"])
            return len(workers) > 1

        eventually(ask)
        return bodies


@pytest.fixture
def gunicorn(store_dir):
    @contextmanager
    def run(application, *flags):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            # Each worker is replaced after a few requests, so that many take part.
            options = f"--bind fd://{listener.fileno()} --workers 3 --max-requests 25"
            with subprocess.Popen(
                [sys.executable, "-m", "gunicorn", *options.split(), *flags, application],
                cwd=Path(__file__).parent,
                env=os.environ | {"HOME": str(store_dir), "XDG_RUNTIME_DIR": str(store_dir)},
                pass_fds=[listener.fileno()],
            ) as process:
                try:
                    yield Site(listener.getsockname())
                finally:
                    process.terminate()

    return run
