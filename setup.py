"""Builds the Cython modules. Everything else about the package is in pyproject.toml."""

import gc
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
BUILDS = {  # the compiler's flags, and the linker's
    "release": (["-O2", "-g0"], []),
    "unoptimized": (["-O0", "-g0"], []),
    "sanitize": (["-O1", "-g", *SANITIZERS], SANITIZERS),
    "fuzz": (["-O1", "-g", "-fsanitize=fuzzer-no-link", *SANITIZERS], []),  # needs clang
    "crash-points": (["-O2", "-g0", "-fsanitize-coverage=trace-pc"], []),
    "nothing": ([], []),  # for an sdist, or an editable install that is compiled apart
}
BUILD = os.environ.get("HOTSET_BUILD", "release")
COMPILE = [
    "-fno-strict-aliasing",  # an entry is read through several struct types
    "-Wno-sign-compare",  # Cython's enums are signed
    "-Wno-unused-function",
    *BUILDS[BUILD][0],
]
# Cache's get and set are a tenth faster as one function each, for which both of GCC's limits must
# be raised. The server's modules gain nothing.
FLAGS_BY_MODULE = {
    "caches/local/core": ["--param=max-inline-insns-single=3000", "--param=inline-unit-growth=400"],
}
DIRECTIVES = {
    "language_level": 3,
    "cdivision": True,
    "auto_pickle": False,
    "embedsignature": True,
    "emit_code_comments": False,
}


def name_of(source: Path) -> str:
    return source.relative_to("src/hotset").with_suffix("").as_posix()


def extension(source: Path) -> Extension:
    flags = COMPILE + FLAGS_BY_MODULE.get(name_of(source), [])
    return Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [str(source)],
        include_dirs=["src"],
        depends=[str(header) for header in Path("src").rglob("*.h")],
        extra_compile_args=[] if sys.platform == "win32" else flags,
        extra_link_args=BUILDS[BUILD][1],
    )


# Cache and cached build anywhere. The store and the server need Linux.
PORTABLE = {
    "caches/encoding",
    "caches/local/core",
    "caches/memoize/fast_path",
    "insight/miniatures",
    "insight/model",
    "persistence/records",
}
sources = [
    source
    for source in sorted(Path("src").rglob("*.pyx"))
    if BUILD != "nothing"
    if sys.platform == "linux" or name_of(source) in PORTABLE
    if BUILD != "crash-points"
    or name_of(source).startswith("engine/")
    or name_of(source) in PORTABLE
]
gc.disable()  # Cython's trees live to the end, and searching them takes a third of its time
setup(
    ext_modules=cythonize(
        [extension(source) for source in sources],
        build_dir="build/c",
        include_path=["src"],
        compiler_directives=DIRECTIVES,
        nthreads=os.cpu_count() if sys.platform == "linux" and sys.version_info < (3, 14) else 0,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
