"""Many small files on a real disk, against tar."""

import filecmp
import random
import shutil
import subprocess
import tempfile
from pathlib import Path

from table import NCMAD, alternate, compare, listening, timed

COUNT, SIZE = 5000, 2000


def small(_):
    with tempfile.TemporaryDirectory(dir="/var/tmp") as path:
        folder, generator = Path(path), random.Random(0)
        names = [f"tree/{n // 100}/{n}" for n in range(COUNT)]
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(generator.randbytes(SIZE))

        def copy(command, to):
            subprocess.run(["sync", "-f", folder], check=True)
            seconds, _ = timed(
                lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True)
            )
            assert filecmp.cmpfiles(folder, folder / to, names, shallow=False)[0] == names
            # Moved aside, because ext4 is slow to reuse inodes that were deleted just now.
            shutil.move(folder / to / "tree", tempfile.mkdtemp(dir=folder))
            return seconds

        (folder / "copy").mkdir()
        with (
            listening("sink", "--listen=0", f"--out={folder}/out") as sink,
            listening("phy", "--listen=0", f"--sink={sink}", "--channel=erasure") as phy,
        ):
            ours, tar = alternate(
                lambda: copy([*NCMAD, "source", "--id=A", f"--phy={phy}", "tree"], "out/A"),
                lambda: copy(["sh", "-c", "tar c tree | tar x -C copy && sync -f copy"], "copy"),
            )
    version = subprocess.check_output(["tar", "--version"], text=True).splitlines()[0].split()[-1]
    compare("5,000 files of 2 kB, start-up included", ours, tar, f"GNU tar {version}", "s")
