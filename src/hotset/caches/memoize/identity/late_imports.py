"""The application's modules that a function imports while it runs.

Whether such a module has been imported yet differs between processes, and importing it here could
have any effect. So it counts by its file, which is compiled and never run: all of its code, and
that of the application's modules that it imports in turn.

A file that has changed since this process started may not be the code that is running, as in a
deploy that replaces files before it restarts. Its results are then shared with no other process.
"""

# ruff: noqa: PTH116, PTH123  # pathlib is slow to import

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder

from hotset.caches.memoize.identity.application import Application, module_namespace
from hotset.caches.memoize.identity.bytecode import Import, Summary, summary_of

_MOST_MODULES = 32  # the nearest ones. Each takes milliseconds, at a function's first call.
_STARTED = time.time()
_THIS_PROCESS = os.urandom(16).hex()

_summaries: dict[str, tuple[float, Summary | None]] = {}  # by path, with the file's time


def modules_named(imports: Iterable[Import], package: str) -> Iterator[str]:
    """The names that may be modules, in the imports of a module of `package`."""
    for module, level, names in imports:
        start = package.rsplit(".", level - 1)[0] if level else ""
        full_name = ".".join(filter(None, (start, module)))
        yield full_name
        yield from (f"{full_name}.{name}" for name in names)


def describe_modules(names: Iterable[str], application: Application) -> list[str]:
    queue, parts = list(dict.fromkeys(names)), []
    for name in queue:
        spec = _find(name, application)
        if not (spec and spec.origin and spec.origin.endswith(".py")):
            continue
        modified, summary = _summary_of_file(spec.origin)
        if modified > _STARTED and name in sys.modules:
            parts.append(_THIS_PROCESS)
        if summary:
            parts.append(f"{name}={summary.fingerprint}")
            further = dict.fromkeys(modules_named(summary.imports, spec.parent or ""))
            queue += [each for each in further if each not in queue]
        if len(parts) >= _MOST_MODULES:
            break
    return parts


def _find(name: str, application: Application) -> ModuleSpec | None:
    """`importlib.util.find_spec` would import the module's packages."""
    package, _, last = name.rpartition(".")
    if type(loaded := module_namespace(name).get("__spec__")) is ModuleSpec:
        spec: ModuleSpec | None = loaded
    elif package:
        parent = _find(package, application)
        folders = parent and parent.submodule_search_locations
        found = PathFinder.find_spec(last, list(folders)) if folders else None
        spec = found and _renamed(found, name)
    else:
        spec = PathFinder.find_spec(name) if name and name not in sys.stdlib_module_names else None
    return spec if spec and application.has_file(name, spec.origin) else None


def _renamed(spec: ModuleSpec, name: str) -> ModuleSpec:
    spec.name = name
    return spec


def _summary_of_file(path: str) -> tuple[float, Summary | None]:
    try:
        modified = os.stat(path).st_mtime
        if (found := _summaries.get(path)) and found[0] == modified:
            return found
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            summary = summary_of(compile(file.read(), path, "exec", dont_inherit=True))
    except (OSError, SyntaxError, ValueError):  # and so the import will fail too
        return 0, None
    _summaries[path] = modified, summary
    return modified, summary
