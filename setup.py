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
# Cython's own support code, compiled once. A copy in each module would double the build's time.
SHARED = "ncmad._cyutility"
FLAGS = ["-O3", "-g0"]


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
        # The longest first, so that no core is left to finish one alone.
        self.extensions.sort(key=lambda each: -os.path.getsize(each.sources[0]))
        super().build_extensions()


extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=[str(path.parent)],
        depends=[str(header) for header in (SETS, *path.parent.glob("*.h"))],
        extra_compile_args=FLAGS,
    )
    for path in sorted(Path("ncmad").rglob("*.pyx"))
]
extensions.append(Extension(SHARED, ["ncmad/_cyutility.c"], extra_compile_args=FLAGS))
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
        extensions,
        build_dir="build",
        include_path=["."],
        compiler_directives=directives,
        shared_utility_qualified_name=SHARED,
    ),
)
