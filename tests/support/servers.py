"""Real servers in their own processes."""

import getpass
import itertools
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.clients import Http, Line, Memcached, Raw, Resp

HOTSET = [sys.executable, "-m", "hotset"]
FREE_PORTS = ["--port", "0", "--http-port", "0", "--line-port", "0"]
_FIRST_PORT = 10_000 + os.getpid() % 40 * 500  # workers that start together have different ones
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 500))


def eventually(condition, seconds=20, pause=0.01):
    limit = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < limit, "the condition never held"
        time.sleep(pause)
    return result


def run_hotset(*arguments, **options):
    return subprocess.run([*HOTSET, *map(str, arguments)], capture_output=True, **options)


def refusal(*flags, statuses=(1,), **options):
    """What a server says when it will not start."""
    result = run_hotset("serve", *FREE_PORTS, *flags, text=True, timeout=30, **options)
    assert result.returncode in statuses, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr


def resident_bytes(pid):
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


def open_descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


class Server:
    def __init__(self, process, ports, banner="", log=None):
        self.process, self.ports, self.banner, self._log = process, ports, banner, log
        self._clients = []
        self.host, self.tls = "127.0.0.1", None  # for its clients

    @property
    def log(self):
        return Path(self._log.name).read_text()

    @property
    def address(self):
        return f"{self.host}:{self.ports['redis']}"

    def connect(self, kind, address):
        self._clients.append(
            kind(address if isinstance(address, str) else (self.host, address), self.tls)
        )
        return self._clients[-1]

    def redis(self):
        return self.connect(Resp, self.ports["redis"])

    def line(self):
        return self.connect(Line, self.ports["line"])

    def http(self):
        return self.connect(Http, self.ports["http"])

    def memcached(self):
        return self.connect(Memcached, self.ports["memcached"])

    def raw(self, protocol):
        return self.connect(Raw, self.ports[protocol])

    def close_clients(self, but=None):
        while self._clients:
            if (client := self._clients.pop()) is not but:
                client.close()
        self._clients += [but] if but else []

    def resident_bytes(self):
        return resident_bytes(self.process.pid)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def running_hotset(*flags, command=HOTSET, ports=FREE_PORTS, **options):
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen(
            [*command, "serve", *ports, "--threads", "2", *map(str, flags)],
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            **options,
        ) as process,
    ):
        server = Server(process, {}, log=log)
        try:
            while not server.banner.endswith("Ctrl-C.\n"):
                line = process.stdout.readline()
                assert line, server.log
                server.banner += line
            for name, port in re.findall(r"^  (\w+) +\S+:(\d+) ", server.banner, re.MULTILINE):
                server.ports[name.lower()] = int(port)
            yield server
            server.close_clients()
            if process.returncode is None:
                process.terminate()
                assert process.wait(20) == 0, server.log
            assert "Traceback" not in server.log, server.log
        finally:
            server.close_clients()
            process.kill()


def free_port():
    """Below the ports that the kernel gives out, so it is still free when it is used again."""
    while accepts(port := next(_PORTS)):
        pass
    return port


@contextmanager
def running_valkey(binary, *more_flags, port=None):
    with tempfile.TemporaryDirectory() as folder:
        port, ready = port or free_port(), Path(folder, "socket")
        flags = ["--port", str(port), "--bind", "127.0.0.1", "--save", "", "--unixsocket", ready]
        flags += map(str, more_flags)
        with subprocess.Popen([binary, *flags], cwd=folder, stdout=subprocess.DEVNULL) as process:
            server = Server(process, {"redis": port})
            try:
                eventually(ready.exists)
                yield server
            finally:
                server.close_clients()
                process.kill()


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running_memcached(binary):
    port = free_port()
    flags = ["-l", "127.0.0.1", "-p", str(port), "-t", "1", "-u", getpass.getuser()]
    with subprocess.Popen([binary, *flags]) as process:
        server = Server(process, {"memcached": port})
        try:
            eventually(lambda: accepts(port))
            yield server
        finally:
            server.close_clients()
            process.kill()
