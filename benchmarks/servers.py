"""Starts the servers under test: one thread each, all pinned to core 0."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import redis

SERVER_CORE, CLIENT_CORE = 0, 1

_NGINX_CONFIG = """
daemon off; master_process off; pid {folder}/pid; error_log {folder}/log;
events {{ }}
http {{
    access_log off; keepalive_requests 100000000; default_type application/octet-stream;
    {temporary_folders}
    server {{ listen 127.0.0.1:{port}; location / {{ return 200 "{body}"; }} }}
}}
"""


def program(name: str, package: str) -> str:
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return found or sys.exit(f"The benchmarks need {name}: apt-get install {package}")


def valkey_binary() -> Path:
    return Path(sys.executable).with_name("valkey-server")


@dataclass
class Server:
    pid: int
    port: int
    http_port: int = 0

    def client(self) -> redis.Redis:
        return redis.Redis("127.0.0.1", self.port, protocol=2, socket_timeout=120)

    def cpu_seconds(self) -> float:
        """With that of the children that have ended, in which Valkey writes its snapshots."""
        tasks = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        ticks = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[13:15]
        children = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9 + children

    def wait_until_loaded(self) -> None:
        """On one connection, which a client library would drop at each LOADING."""
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(b"DBSIZE\r\n")
            while connection.recv(1000).startswith(b"-LOADING"):
                time.sleep(0.005)
                connection.sendall(b"DBSIZE\r\n")

    def settle(self) -> None:
        """Wait out the background work that follows a fill: rehashing, or making huge pages."""
        for _ in range(60):
            before = self.cpu_seconds()
            time.sleep(2.5)
            if self.cpu_seconds() - before < 0.02:
                return

    def move_to(self, core: int) -> None:
        for task in Path(f"/proc/{self.pid}/task").iterdir():
            os.sched_setaffinity(int(task.name), {core})

    def resident_bytes(self, field: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+) kB", status)[0]) * 1024


def _free_ports(count: int) -> list[int]:
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


@contextmanager
def _running(command: list[object], port: int, http_port: int = 0) -> Iterator[Server]:
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, {SERVER_CORE}),
    ) as process:
        try:
            for _ in range(2000):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.005)
            yield Server(process.pid, port, http_port)
        finally:
            process.kill()


@contextmanager
def hotset(max_bytes: str = "128MiB", *more_flags: object) -> Iterator[Server]:
    port, http_port = _free_ports(2)
    flags = f"--port {port} --http-port {http_port} --line-port off --threads 1 --log-level warning"
    command = [sys.executable, "-m", "hotset", "serve", *flags.split(), "--max-bytes", max_bytes]
    with _running([*command, *more_flags], port, http_port) as server:
        if "--tls-cert" not in more_flags:
            server.wait_until_loaded()
        yield server


@contextmanager
def hotset_as_memcached() -> Iterator[Server]:
    (port,) = _free_ports(1)
    with hotset("128MiB", "--memcached-port", port) as server:
        yield Server(server.pid, port)


@contextmanager
def memcached() -> Iterator[Server]:
    (port,) = _free_ports(1)
    flags = ["-l", "127.0.0.1", "-p", port, "-t", 1, "-m", 128, "-u", getpass.getuser()]
    with _running([program("memcached", "memcached"), *flags], port) as server:
        yield server


@contextmanager
def valkey(*more_flags: object) -> Iterator[Server]:
    """With no limit on memory, which spares it the work of tracking one."""
    (port,) = _free_ports(1)
    flags = ["--port", port, "--bind", "127.0.0.1", "--save", "", "--appendonly", "no"]
    with _running([valkey_binary(), *flags, *more_flags], port) as server:
        server.wait_until_loaded()
        yield server


@contextmanager
def etcd() -> Iterator[Server]:
    ports = _free_ports(2)
    clients, peers = (f"http://127.0.0.1:{port}" for port in ports)
    flags = f"--listen-client-urls {clients} --advertise-client-urls {clients} "
    flags += f"--listen-peer-urls {peers} --initial-advertise-peer-urls {peers} "
    flags += f"--initial-cluster default={peers} --logger zap --log-level error"
    with tempfile.TemporaryDirectory() as folder:
        command = [program("etcd", "etcd-server"), "--data-dir", folder, *flags.split()]
        with _running([*command], ports[0]) as server:
            yield server


@contextmanager
def nginx(body: str) -> Iterator[Server]:
    (port,) = _free_ports(1)
    with tempfile.TemporaryDirectory() as folder:
        uses = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        folders = " ".join(f"{use}_temp_path {folder};" for use in uses)
        config = Path(folder, "nginx.conf")
        config.write_text(
            _NGINX_CONFIG.format(folder=folder, port=port, body=body, temporary_folders=folders)
        )
        with _running([program("nginx", "nginx-light"), "-c", config], port, port) as server:
            yield server
