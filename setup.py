"""Builds the Cython modules. Everything else about the package is in pyproject.toml.

HOTSET_BUILD names one of BUILDS. Modules that only tests use are in a build that is made in place
or that exists for testing, and in no other.
"""

import gc
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("src/hotset")
TRANSLATIONS = Path("build/c")
MODULES = sorted(
    source.relative_to(PACKAGE).with_suffix("").as_posix() for source in PACKAGE.rglob("*.pyx")
)


def select(*names: str) -> set[str]:
    """The modules that have these names, or are in folders that do. Each name must match some."""
    selected = set()
    for name in names:
        matches = {module for module in MODULES if f"{module}/".startswith(f"{name}/")}
        if not matches:
            sys.exit(f"setup.py names {PACKAGE / name}, which is no Cython module and holds none")
        selected |= matches
    return selected


# Cache and cached build anywhere. The store and the server need Linux.
PORTABLE = select(
    "caches/encoding",
    "caches/loading",
    "caches/local",
    "caches/memoize",
    "insight/miniatures",
    "insight/model",
    "persistence/records",
)
# What the caches use, which is safe without the GIL. Importing any other module turns it back on.
FREE_THREADED = PORTABLE | select(
    "caches",
    "engine/entries",
    "engine/hash_slots",
    "engine/journal/overflow",
    "engine/journal/writer",
    "engine/memory",
    "engine/resizing",
    "engine/sampling",
    "engine/shards",
    "engine/store",
    "insight/sample_reader",
    "persistence/dumper",
    "persistence/log_index",
    "persistence/patches",
    "persistence/restorer",
)
TEST_ONLY = select("engine/store/audit")
# Cache's get and set are a tenth faster as one function each, for which both of GCC's limits must
# be raised. The server's modules gain nothing.
INLINED = select("caches/local/core")
INLINING = ["--param=max-inline-insns-single=3000", "--param=inline-unit-growth=400"]


class Build(NamedTuple):
    compiler_flags: list[str]
    linker_flags: tuple[str, ...] = ()
    modules: frozenset[str] = frozenset(MODULES)
    is_for_tests: bool = False


SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
BUILDS = {
    "release": Build(["-O2", "-g0"]),
    "unoptimized": Build(["-O0", "-g0"]),
    "sanitize": Build(["-O1", "-g", *SANITIZERS], SANITIZERS, is_for_tests=True),
    # This one needs clang.
    "fuzz": Build(["-O1", "-g", "-fsanitize=fuzzer-no-link", *SANITIZERS], is_for_tests=True),
    "crash-points": Build(
        ["-O2", "-g0", "-fsanitize-coverage=trace-pc"],
        modules=frozenset(select("engine") | PORTABLE),
        is_for_tests=True,
    ),
    # For an editable install that is compiled apart.
    "nothing": Build([], modules=frozenset()),
}
if (BUILD_NAME := os.environ.get("HOTSET_BUILD", "release")) not in BUILDS:
    sys.exit(f"HOTSET_BUILD is {BUILD_NAME!r}, but must be one of {', '.join(BUILDS)}")
BUILD = BUILDS[BUILD_NAME]

COMPILER_FLAGS = [
    "-fno-strict-aliasing",  # an entry is read through several struct types
    "-Wno-sign-compare",  # Cython's enums are signed
    "-Wno-unused-function",
    *BUILD.compiler_flags,
]
DIRECTIVES = {
    "language_level": 3,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,  # or each module with a `def` compiles a function type of its own
    "embedsignature": True,
    "emit_code_comments": False,
}
HEADERS = [str(header) for header in PACKAGE.rglob("*.h")]


def import_name(module: str) -> str:
    return f"hotset.{module.replace('/', '.')}"


def extension(module: str) -> Extension:
    flags = COMPILER_FLAGS + (INLINING if module in INLINED else [])
    return Extension(
        import_name(module),
        [f"{PACKAGE.as_posix()}/{module}.pyx"],
        include_dirs=["src"],
        depends=HEADERS,
        extra_compile_args=[] if sys.platform == "win32" else flags,
        extra_link_args=list(BUILD.linker_flags),
        define_macros=[("CYTHON_FREETHREADING_COMPATIBLE", str(int(module in FREE_THREADED)))],
    )


class Progress:
    """One line that updates on a terminal. Elsewhere, a line for each third of the work."""

    def __init__(self, activity: str, total: int) -> None:
        self._activity, self._total, self._done = activity, total, 0
        self._lock = threading.Lock()

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            line = f"{self._activity}: {self._done} of {self._total} modules"
            if sys.stderr.isatty():
                end = "\n" if self._done == self._total else "\r"
                print(line, end=end, file=sys.stderr, flush=True)
            elif self._done * 3 // self._total > (self._done - 1) * 3 // self._total:
                print(line, file=sys.stderr, flush=True)


def translate(extensions: list[Extension]) -> None:
    """Give each extension C sources in the place of its Cython one."""
    for translation in TRANSLATIONS.rglob("*.c"):
        if translation.stat().st_mtime < Path("setup.py").stat().st_mtime:
            translation.unlink()  # Cython would not notice that the directives have changed
    translate_one = partial(
        cythonize,
        build_dir=str(TRANSLATIONS),
        include_path=["src"],
        compiler_directives=DIRECTIVES,
        quiet=True,
    )
    progress = Progress("Translating to C", len(extensions))

    def adopt(results) -> None:
        for original, (translated,) in zip(extensions, results, strict=True):
            original.sources = translated.sources
            progress.advance()

    gc.disable()  # Cython's trees live to the end, and searching them takes a third of its time
    if sys.platform == "linux":  # a process that is not forked would run this script again
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
            adopt(pool.map(translate_one, extensions))
    else:
        adopt(map(translate_one, extensions))


class BuildModules(build_ext):
    def finalize_options(self) -> None:
        if self.inplace or self.editable_mode:
            # A wheel takes all that is in the usual folder, so test-only modules stay out of it.
            self.build_lib = self.build_lib or "build/in-place"
        elif not BUILD.is_for_tests:
            left_out = set(map(import_name, TEST_ONLY))
            self.distribution.ext_modules = [
                each for each in self.distribution.ext_modules if each.name not in left_out
            ]
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        translate(self.extensions)
        self._progress = Progress("Compiling", len(self.extensions))
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        super().build_extension(ext)
        self._progress.advance()


setup(
    ext_modules=[
        extension(module)
        for module in MODULES
        if module in BUILD.modules and (sys.platform == "linux" or module in PORTABLE)
    ],
    exclude_package_data={"": [f"{Path(module).name}.pyi" for module in TEST_ONLY]},
    cmdclass={"build_ext": BuildModules},
)
