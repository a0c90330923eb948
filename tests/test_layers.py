"""What Cython's modules import. import-linter reads only Python."""

import re
import tomllib
from pathlib import Path

import pytest
from Cython.Build.Dependencies import DependencyTree
from Cython.Compiler.Main import CompilationOptions, Context, default_options

ROOT = Path(__file__).parents[1]


def test_cython_imports_point_down():
    contract, *_ = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    depth = {
        name: n for n, layer in enumerate(contract["layers"]) for name in re.findall(r"\w+", layer)
    }
    imports = [
        (path.relative_to(ROOT / "src/hotset"), imported)
        for path in (ROOT / "src/hotset").rglob("*.p[xy][dx]")
        for imported in re.findall(r"(?m)^\s*(?:from|cimport) hotset\.(\w+)", path.read_text())
    ]
    assert len(imports) > 100
    assert [(path, name) for path, name in imports if depth[name] < depth[path.parts[0]]] == []


@pytest.mark.slow
def test_a_change_to_any_declarations_rebuilds_the_modules_that_use_them():
    options = CompilationOptions(default_options, include_path=[str(ROOT / "src")])
    tree = DependencyTree(Context.from_options(options))
    watched = {
        Path(path).resolve()
        for module in (ROOT / "src").rglob("*.pyx")
        for path in tree.all_dependencies(str(module))
    }
    assert {path.resolve() for path in (ROOT / "src").rglob("*.pxd")} - watched == set()


def test_no_struct_becomes_a_dict_by_accident():
    """Cython compiles `struct.keys` to a dict's method if the struct has no such field.

    That allocates and may raise, which must never happen while a shard is held.
    """
    modules = [path.relative_to(ROOT).with_suffix(".c") for path in (ROOT / "src").rglob("*.pyx")]
    converting = {
        module.stem
        for module in modules
        if re.search(
            r"_t_\d+ = __pyx_convert__to_py_struct", (ROOT / "build/c" / module).read_text()
        )
    }
    assert converting == {"store", "meter"}  # statistics and histograms
