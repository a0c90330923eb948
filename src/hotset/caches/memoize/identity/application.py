"""Which code is the application's own: all but the standard library's and installed packages'.

It goes by where a module's file is, so an editable install is the application's. An application
may itself be installed, so the package of the memoized function is its own wherever it is.
"""

# ruff: noqa: PTH100, PTH120  # pathlib is slow to import

from __future__ import annotations

import os
import sys
import time
from typing import Any

from hotset.caches.memoize.identity import inert

Namespace = dict[str, Any]

STARTED = time.time()  # near enough: the first decoration imports this module

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_INSTALLED = (f"{os.sep}site-packages{os.sep}", f"{os.sep}dist-packages{os.sep}")
# A class that is made by a call, such as `make_dataclass`, may claim to be from one of these.
_CLASS_FACTORIES = ("abc", "types")


class Application:
    """The application of the memoized function that has this full name."""

    def __init__(self, function_name: str) -> None:
        self._package = function_name.partition(".")[0]

    def has_file(self, module: str, path: str | None) -> bool:
        package = module.partition(".")[0]
        if package == "hotset":
            return False
        if package in ("__main__", "__mp_main__"):
            return True
        if path and any(folder in path for folder in _INSTALLED):
            return package == self._package
        if path:
            return not path.startswith(_STANDARD_LIBRARY)
        return package not in sys.stdlib_module_names

    def has_module(self, namespace: Namespace) -> bool:
        return self.has_file(_text(namespace, "__name__"), _text(namespace, "__file__"))

    def has_class(self, kind: type) -> bool:
        if not inert.is_written_in_python(kind):
            return False
        module = inert.module_name_of(kind)
        namespace = module_namespace(module)
        if module in _CLASS_FACTORIES:
            return namespace.get(inert.name_of(kind).rpartition(".")[2]) is not kind
        return self.has_file(module, _text(namespace, "__file__"))


def module_namespace(name: str) -> Namespace:
    """The globals of a module that has been imported, or else an empty dict."""
    return inert.namespace_of(sys.modules.get(name))


def folders_of(namespace: Namespace) -> list[tuple[str, int]]:
    """The folder that a module is imported from and the one above it, each with its height.

    These are what a constant such as `BASE_DIR` holds. The longest come first.
    """
    if not (path := _text(namespace, "__file__")):
        return []
    package = _text(namespace, "__package__")
    depth = package.count(".") + 1 if package else 0
    folders = {}
    for folder in os.path.abspath(path), os.path.realpath(path):
        for height in range(depth + 2):
            folder = os.path.dirname(folder)
            if folder != os.path.dirname(folder):  # or it is the root
                folders[folder] = height
    return sorted(folders.items(), key=lambda item: -len(item[0]))


def _text(namespace: Namespace, name: str) -> str:
    value = namespace.get(name)
    return value if type(value) is str else ""
