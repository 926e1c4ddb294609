"""The checkout itself: what it says when it is not built."""

import shutil
import subprocess
import sys

from support.processes import ROOT


def test_an_unbuilt_checkout_says_how_to_build_it(tmp_path):
    shutil.copytree(ROOT / "ncmad", tmp_path / "ncmad", ignore=shutil.ignore_patterns("*.so"))
    command = [sys.executable, "-c", "import ncmad"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "make install" in done.stderr and str(tmp_path) in done.stderr
