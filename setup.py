"""Compiles the per-packet loops. Everything else is declared in pyproject.toml."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

NO_COMPILER = """
ncmad needs a C compiler and the Python headers to build its kernels, and found none that work.
  Debian, Ubuntu:  apt install build-essential python3-dev
  Fedora:          dnf install gcc python3-devel
  macOS:           xcode-select --install
Or build a wheel on another machine: see docs/platforms.md.
"""
SETS = Path("ncmad/processor/sets.h")


class CheckedBuild(build_ext):
    def build_extensions(self):
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("#include <Python.h>\n")
            try:
                self.compiler.compile([str(probe)], output_dir=folder)
            except (CCompilerError, ExecError, OSError):
                raise SystemExit(NO_COMPILER) from None
        self.parallel = os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=[str(path.parent)],
        depends=[str(header) for header in (SETS, *path.parent.glob("*.h"))],
        extra_compile_args=["-O3", "-g0"],
    )
    for path in sorted(Path("ncmad").rglob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}
setup(
    cmdclass={"build_ext": CheckedBuild},
    ext_modules=cythonize(
        extensions, build_dir="build", include_path=["."], compiler_directives=directives
    ),
)
