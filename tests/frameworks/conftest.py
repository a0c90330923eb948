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

    def request(self, path, **headers):
        """Over a new connection, so that any worker may answer."""
        client = Http(self.address)
        try:
            return client("GET", path, **headers)
        finally:
            client.close()

    def get(self, path, **headers):
        response = self.request(path, **headers)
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


@contextmanager
def running_site(store_dir, command):
    """`command` is a module with its arguments, in which {fd} stands for the listening socket."""
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        subprocess.Popen(
            [sys.executable, "-m", *(word.format(fd=listener.fileno()) for word in command)],
            cwd=Path(__file__).parent,
            env=os.environ | {"HOME": str(store_dir), "XDG_RUNTIME_DIR": str(store_dir)},
            pass_fds=[listener.fileno()],
        ) as process,
    ):
        try:
            yield Site(listener.getsockname())
        finally:
            process.terminate()


@pytest.fixture
def gunicorn(store_dir):
    # Each worker is replaced after a few requests, so that many take part.
    command = ["gunicorn", "--bind", "fd://{fd}", "--workers", "3", "--max-requests", "25"]
    return lambda application, *flags: running_site(store_dir, [*command, *flags, application])


@pytest.fixture
def uvicorn(store_dir):
    command = ["uvicorn", "--fd", "{fd}", "--workers", "3"]
    return lambda application: running_site(store_dir, [*command, application])
