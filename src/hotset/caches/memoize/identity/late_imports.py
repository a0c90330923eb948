"""The application's modules that a function imports while it runs.

Whether such a module has been imported yet differs between processes, and importing it here could
have any effect. So it counts by its file, which is compiled and never run: all of its code, and
that of the application's modules that it imports in turn.

A file that has changed since this process started may not be the code that is running, as in a
deploy that replaces files before it restarts. Its results are then shared with no other process.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec

from hotset.caches.memoize.identity.application import STARTED, Application, module_namespace
from hotset.caches.memoize.identity.bytecode import Import, Summary, summary_of

_MOST_MODULES = 32  # the nearest ones. Each takes milliseconds, at a function's first call.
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
        changed, summary = _summary_of_file(name, spec.origin)
        if changed > STARTED and name in sys.modules:
            parts.append(_THIS_PROCESS)
        if summary:
            parts.append(f"{name}={summary.fingerprint}")
            package = name if spec.submodule_search_locations else name.rpartition(".")[0]
            further = dict.fromkeys(modules_named(summary.imports, package))
            queue += [each for each in further if each not in queue]
        if len(parts) >= _MOST_MODULES:
            break
    return parts


def _find(name: str, application: Application) -> ModuleSpec | None:
    """For a dotted name, `find_spec` would import the module's packages."""
    package, _, last = name.rpartition(".")
    spec: ModuleSpec | None
    if name in sys.modules:
        loaded = module_namespace(name).get("__spec__")
        spec = loaded if type(loaded) is ModuleSpec else None
    elif package:
        parent = _find(package, application)
        folders = parent and parent.submodule_search_locations
        spec = PathFinder.find_spec(last, list(folders)) if folders else None
    else:
        spec = find_spec(name) if name else None
    return spec if spec and application.has_file(name, spec.origin) else None


def _summary_of_file(name: str, path: str) -> tuple[float, Summary | None]:
    """With the time at which the file last changed. A copy may keep an older `st_mtime`."""
    try:
        status = os.stat(path)  # noqa: PTH116  # pathlib is slow to import
        changed = status.st_ctime if os.name == "posix" else status.st_mtime
        if (found := _summaries.get(path)) and found[0] == changed:
            return found
        code = SourceFileLoader(name, path).get_code(name)
    except (OSError, SyntaxError, ValueError):  # and so the import will fail too
        return 0, None
    found = _summaries[path] = changed, code and summary_of(code)
    return found
