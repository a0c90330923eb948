"""How to run schemathesis, with all of its checks, on a server's own OpenAPI document."""

import os
import sys
from pathlib import Path

_PASSWORD = "secret"
SERVER_FLAGS = ["--password", _PASSWORD, "--max-bytes", "4MiB"]


def schemathesis(server, *flags):
    return [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"http://{server.host}:{server.ports['http']}/openapi.json",
        f"--header=Authorization: Bearer {_PASSWORD}",
        "--checks=all",
        "--continue-on-failure",
        "--output-sanitize=false",  # or it hides every key, as if that were a secret
        "--request-timeout=20",
        *flags,
    ]


def environment():
    hooks = Path(__file__).with_name("route_hooks.py")
    return os.environ | {"SCHEMATHESIS_HOOKS": str(hooks), "no_proxy": "*"}
