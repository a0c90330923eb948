"""import-linter reads only Python, so this holds Cython to the same contract."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_cython_imports_point_down():
    (contract,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    depth = {
        name: n for n, layer in enumerate(contract["layers"]) for name in re.findall(r"\w+", layer)
    }
    imports = [
        (path.relative_to(ROOT / "src/hotset"), imported)
        for path in (ROOT / "src/hotset").rglob("*.p[xy][dx]")
        for imported in re.findall(r"^\s*from hotset\.(\w+)", path.read_text(), re.MULTILINE)
    ]
    assert len(imports) > 100
    assert [(path, name) for path, name in imports if depth[name] < depth[path.parts[0]]] == []
