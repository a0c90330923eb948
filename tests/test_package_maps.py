"""Each package's docstring maps its modules, so that a newcomer can find any of them."""

import ast
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
PACKAGES = sorted(path.parent for path in SOURCE.glob("hotset/**/__init__.py"))
MOST_MODULES = 22


def modules_in(package):
    files = {path.stem for path in package.iterdir() if path.suffix in (".py", ".pyx", ".pxd")}
    folders = {path.name for path in package.iterdir() if path in PACKAGES}
    return (files | folders) - {"__init__", "__main__"}


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: str(path.relative_to(SOURCE)))
def test_package_is_small_and_names_each_of_its_modules(package):
    docstring = ast.get_docstring(ast.parse((package / "__init__.py").read_text())) or ""
    modules = modules_in(package)
    assert len(modules) <= MOST_MODULES
    assert sorted(modules - set(re.findall(r"`(\w+)/?`", docstring))) == []
    mapped = set(re.findall(r"(?m)^- `(\w+)/?`", docstring))
    assert sorted(mapped - modules - {path.name for path in package.iterdir()}) == []
