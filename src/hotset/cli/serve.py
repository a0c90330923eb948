"""`hotset serve`."""

import argparse
import logging
import os
import shlex
import shutil

from hotset import __version__
from hotset.server.formats import SWITCH
from hotset.server.server import serve
from hotset.server.settings import OPTIONS, Option, Settings
from hotset.server.sockets import Endpoint, format_address
from hotset.server.sources import load_settings, suggestion
from hotset.units import format_duration, format_size

_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.usage = "%(prog)s [--FLAG VALUE ...]"
    parser.epilog = (
        "A flag beats HOTSET_<FLAG> in the environment, which beats the file. Sizes are like "
        "64MiB or 1.5GB. Durations are like 250ms or 5m; a bare number is seconds."
    )
    parser.add_argument("-h", "--help", action="help", help="show this and exit")
    for option in OPTIONS.values():
        _add_flag(parser, option)
    given, unknown = parser.parse_known_args(words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        parser.error(f"there is no flag {flag!r}. {suggestion(flag.lstrip('-'), '--')}")
    settings = load_settings(
        {name: text for name, text in vars(given).items() if text is not None}, os.environ
    )
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("hotset").setLevel(settings.log_level.upper())
    return serve(settings, _announce)


def _add_flag(parser: argparse.ArgumentParser, option: Option) -> None:
    flag = f"--{option.name}"
    if option.format is SWITCH:
        parser.add_argument(
            flag, dest=option.name, action="store_const", const="true", help=option.help
        )
        return
    default = f" (default: {option.format.show(option.default)})" if option.default else ""
    parser.add_argument(
        flag, dest=option.name, metavar=option.format.placeholder, help=option.help + default
    )


def _announce(settings: Settings, endpoints: list[Endpoint]) -> None:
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
    rows = [_row(endpoint, settings) for endpoint in endpoints]
    width = max(len(address) for _, address, _ in rows)
    title_width = max(6, *(len(title) for title, _, _ in rows))
    lines = [
        f"  {title:<{title_width}} {address:<{width}}  {example}"
        for title, address, example in rows
    ]
    summary = ", ".join(fact for fact in facts if fact)
    print(
        f"hotset {__version__}: {summary}", *lines, "Ready. Stop with Ctrl-C.", sep="\n", flush=True
    )


def _row(endpoint: Endpoint, settings: Settings) -> tuple[str, str, str]:
    """A protocol's name, its address, and a command to try."""
    has_password, has_tls = bool(settings.password), bool(settings.tls_cert)
    shell = "redis-cli" if shutil.which("redis-cli") else "hotset cli"
    shell += " -a PASSWORD" if has_password else ""
    if endpoint.port is None:
        return "Redis", endpoint.host, f"{shell} -s {shlex.quote(endpoint.host)} GET hello"
    address = format_address((endpoint.host, endpoint.port))
    host = _ANY_ADDRESS.get(endpoint.host, endpoint.host)
    if endpoint.protocol == "redis":
        shell += "" if host == "127.0.0.1" else f" -h {host}"
        shell += " --tls" * has_tls
        command = "GET hello" if settings.replica_of else "SET hello world"
        return "Redis", address, f"{shell} -p {endpoint.port} {command}"
    if endpoint.protocol == "http":
        curl = "curl -u :PASSWORD" if has_password else "curl"
        url = f"http{'s' * has_tls}://{format_address((host, endpoint.port))}/"
        return "HTTP", address, f"{curl} {url}v1/cache/hello  # the dashboard is {url}"
    pipe = f"openssl s_client -quiet {address}" if has_tls else f"nc -w1 {host} {endpoint.port}"
    if endpoint.protocol == "memcached":
        login = "set auth 0 0 LENGTH\\r\\nuser PASSWORD\\r\\n" * has_password
        note = "  # LENGTH counts the line after it" * has_password
        return "memcached", address, f"printf '{login}get hello\\r\\n' | {pipe}{note}"
    commands = "AUTH PASSWORD\\nGET hello\\n" if has_password else "GET hello\\n"
    return "Line", address, f"printf '{commands}' | {pipe}"
