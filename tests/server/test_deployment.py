"""The files in deploy/ that run a server under systemd."""

import subprocess
import sys
from pathlib import Path

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_systemd_has_no_complaint_about_the_unit(program, tmp_path):
    unit = tmp_path / "hotset.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/hotset", sys.prefix))
    command = [program("systemd-analyze", "systemd"), "verify", unit]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr


def test_the_settings_start_a_server_that_keeps_its_keys(serve, tmp_path):
    settings = tmp_path / "hotset.toml"
    text = (DEPLOY / settings.name).read_text()
    settings.write_text(text.replace("/var/lib/hotset", str(tmp_path / "state")))
    redis = serve("--config", settings).redis()
    assert redis("CONFIG", "GET", "max-bytes") == [b"max-bytes", b"%d" % 2**30]
    assert redis.info()["aof_enabled"] == "1"
