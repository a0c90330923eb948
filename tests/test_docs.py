"""The documentation's examples run as they are written, and its tables match the code."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hotset.commands.catalog import COMMANDS
from hotset.server.settings.options import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = {"redis-cli": "redis-tools", "curl": "curl", "nc": "netcat-openbsd"}


def blocks(language):
    return [
        pytest.param(block, id=f"{page.name}-{number}")
        for page in PAGES
        for number, block in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


def on_free_ports(command, ports):
    """The examples use the default ports, where the user may have a server of their own."""
    command = command.replace(":8080", f":{ports['http']}").replace(" 9090", f" {ports['line']}")
    command = command.replace(" 11211", f" {ports.get('memcached')}")
    port = ports["line" if "--protocol line" in command else "redis"]
    return re.sub(r"\b(redis-cli|hotset (?:cli|bench|dump|load))\b", rf"\1 -p {port}", command)


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("block", blocks("console"))
def test_console_example(block, serve, program, tmp_path):
    for name, package in PACKAGES.items():
        if re.search(rf"\b{name} ", block):
            program(name, package)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    server = None if "hotset serve" in block else serve()
    for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
        command, _, expected = step.partition("\n")
        variables, starts_server, flags = command.removesuffix("&").partition("hotset serve")
        if starts_server:
            variables = dict(pair.split("=") for pair in variables.split())
            flags = flags.replace("11211", "0")
            server = serve(*shlex.split(flags), env=environment | variables, cwd=tmp_path)
            continue
        command = on_free_ports(command, server.ports) if server else command
        # `make sanitize` preloads ASan, under which curl hangs.
        command = command.replace("curl ", "env -u LD_PRELOAD curl ")
        output = subprocess.check_output(
            command, shell=True, text=True, env=environment, cwd=tmp_path
        )
        # A TTL counts down while a slow machine starts the next command.
        pattern = (
            re.escape(expected.strip()).replace(r"\.\.\.", ".*").replace("300", r"(300|2\d\d)")
        )
        assert re.fullmatch(pattern, output.strip()), command
        if "SHUTDOWN" in command:
            assert server.process.wait(20) == 0


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("block", blocks("python"))
def test_python_example(block, server, tmp_path):
    block = block.replace("localhost:6379", server.address)
    (tmp_path / "example.py").write_text(block)
    result = subprocess.run(
        [sys.executable, "example.py"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_every_setting_is_documented_with_its_default():
    page = (ROOT / "docs/configuration.md").read_text()
    rows = re.findall(r"^\| `--([\w-]+)` \| `?([^|`]*)`? ?\|", page, re.M)
    assert dict(rows) == {
        name: option.format.show(option.default) if option.default else ""
        for name, option in OPTIONS.items()
    }


def test_the_command_tables_are_up_to_date():
    script = runpy.run_path(ROOT / "docs/generate.py")
    page = script["PAGE"].read_text()
    assert script["generated"](page) == page, "run make docs"
    assert all(f"| `{command.name}" in page for command in COMMANDS.values())


def test_every_link_leads_somewhere():
    links = [
        page.parent / to
        for page in [*PAGES, ROOT / "CONTRIBUTING.md"]
        for to in re.findall(r"\]\(([\w./-]+)[)#]", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
