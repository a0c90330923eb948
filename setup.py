"""Builds the Cython modules. Everything else about the package is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SANITIZE = bool(os.environ.get("HOTSET_SANITIZE"))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
COMPILE = [
    "-fno-strict-aliasing",  # an entry is read through several struct types
    "-Wno-sign-compare",  # Cython's enums are signed
    "-Wno-unused-function",
    *(["-O1", "-g", *SANITIZERS] if SANITIZE else ["-O2", "-g0"]),
]
DIRECTIVES = {
    "language_level": 3,
    "cdivision": True,
    "auto_pickle": False,
    "embedsignature": True,
}


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [str(source)],
        include_dirs=["src"],
        depends=[str(header) for header in Path("src").rglob("*.h")],
        extra_compile_args=COMPILE,
        extra_link_args=SANITIZERS if SANITIZE else [],
    )


sources = sorted(Path("src").rglob("*.pyx")) if sys.platform == "linux" else []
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
