"""What `hotset serve` prints once it is ready: its settings, and a command to try on each port."""

import shlex
import shutil

from hotset import __version__
from hotset.server.network.sockets import Endpoint, format_address
from hotset.server.settings.options import Settings
from hotset.units import format_duration, format_size

_TITLES = {"redis": "Redis", "http": "HTTP", "line": "Line", "memcached": "memcached"}
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def print_banner(settings: Settings, endpoints: list[Endpoint]) -> None:
    rows = [(_TITLES[each.protocol], str(each), _example(each, settings)) for each in endpoints]
    title_width = max(6, *(len(title) for title, _, _ in rows))
    address_width = max(len(address) for _, address, _ in rows)
    lines = [
        f"hotset {__version__}: {_summary(settings)}",
        *(
            f"  {title:<{title_width}} {address:<{address_width}}  {example}"
            for title, address, example in rows
        ),
        "Ready. Stop with Ctrl-C.",
    ]
    print("\n".join(lines), flush=True)


def _summary(settings: Settings) -> str:
    facts = [
        settings.name and f'store "{settings.name}"',
        format_size(settings.max_bytes),
        settings.max_entries and f"{settings.max_entries} entries",
        settings.policy,
        settings.ttl and f"TTL {format_duration(settings.ttl)}",
        settings.data_dir and f"kept in {settings.data_dir} (fsync {settings.fsync})",
        settings.replica_of and f"replica of {settings.replica_of}",
        settings.cluster and f'in cluster "{settings.cluster_name}"',
        settings.password and "password required",
        settings.tls_cert and "TLS",
        settings.tls_ca and "client certificates required",
    ]
    return ", ".join(fact for fact in facts if fact)


def _example(endpoint: Endpoint, settings: Settings) -> str:
    host = _ANY_ADDRESS.get(endpoint.host, endpoint.host)
    if endpoint.protocol == "redis" or endpoint.port is None:
        return _redis_example(host, endpoint.port, settings)
    if endpoint.protocol == "http":
        curl = "curl -u :PASSWORD" if settings.password else "curl"
        scheme = "https" if settings.tls_cert else "http"
        url = f"{scheme}://{format_address((host, endpoint.port))}/"
        return f"{curl} {url}v1/cache/hello  # the dashboard is {url}"
    pipe = f"nc -w1 {host} {endpoint.port}"
    if settings.tls_cert:
        pipe = f"openssl s_client -quiet {endpoint}"
    if endpoint.protocol == "line":
        login = r"AUTH PASSWORD\n" if settings.password else ""
        return rf"printf '{login}GET hello\n' | {pipe}"
    if not settings.password:
        return rf"printf 'get hello\r\n' | {pipe}"
    login = r"set auth 0 0 LENGTH\r\nuser PASSWORD\r\n"
    return rf"printf '{login}get hello\r\n' | {pipe}  # LENGTH counts the line after it"


def _redis_example(host: str, port: int | None, settings: Settings) -> str:
    shell = "redis-cli" if shutil.which("redis-cli") else "hotset cli"
    if settings.password:
        shell += " -a PASSWORD"
    if port is None:
        return f"{shell} -s {shlex.quote(host)} GET hello"
    if host != "127.0.0.1":
        shell += f" -h {host}"
    if settings.tls_cert:
        shell += " --tls"
    command = "GET hello" if settings.replica_of else "SET hello world"
    return f"{shell} -p {port} {command}"
