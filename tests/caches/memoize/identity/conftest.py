import itertools
import os
import subprocess
import sys
import textwrap

import pytest


class Project:
    """An application's files, which a test may deploy again in another folder."""

    def __init__(self, parent):
        self._parent, self._numbers = parent, itertools.count()
        self.folder = None

    def deploy(self, **sources):
        """Each keyword is a module's name, with `__` for a dot."""
        self.folder = self._parent / f"release-{next(self._numbers)}" / "src"
        for name, source in sources.items():
            path = self.folder / f"{name.replace('__', '/')}.py"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(textwrap.dedent(source))
        return self.folder

    def run(self, *arguments, script="main.py", **environment):
        result = subprocess.run(
            [sys.executable, self.folder / script, *arguments],
            capture_output=True,
            text=True,
            timeout=60,
            env=os.environ | environment,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
