"""Follows docs/tutorial.md, and replaces the output and the pictures that it shows.

Step 5 runs in real time, so run nothing else meanwhile.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
TIMEOUT = 120  # seconds for a step, which takes about ten

_SAVED = re.compile(r"Save it as `(.+)`:\n\n```\w+\n((?:.*\n)*?)```")
_STEP = re.compile(r"```sh\n((?:[^`\n].*\n)+)```\n\n```text\n((?:.*\n)*?)```")
_PROGRESS = re.compile(r"^\w+: \d+%\n", re.MULTILINE)


class Step(NamedTuple):
    commands: str
    output: str


def steps(page: str) -> list[Step]:
    return [Step(*found) for found in _STEP.findall(page)]


def pictures(page: str) -> list[str]:
    """The names of those that the steps draw."""
    return re.findall(r"!\[.*\]\(tutorial/(.+)\)", page)


def save_files(page: str, folder: Path) -> None:
    for name, text in _SAVED.findall(page):
        (folder / name).write_text(text, encoding="utf-8")


def run(commands: str, folder: Path) -> str:
    """What the commands print, less the progress lines."""
    search = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"]
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=folder, timeout=TIMEOUT, encoding="utf-8",
        # Unbuffered, the two streams mix in the order that a terminal shows.
        env=os.environ | {"PATH": os.pathsep.join(search), "PYTHONUNBUFFERED": "1"},
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
    )  # fmt: skip
    if done.returncode:
        raise RuntimeError(f"{commands}failed with status {done.returncode}:\n{done.stdout}")
    return _PROGRESS.sub("", done.stdout)


def refresh(folder: Path) -> None:
    page = PAGE.read_text(encoding="utf-8")
    save_files(page, folder)
    page = _STEP.sub(lambda s: f"```sh\n{s[1]}```\n\n```text\n{run(s[1], folder)}```", page)
    for name in pictures(page):
        shutil.copyfile(next(folder.rglob(name)), PAGE.parent / "tutorial" / name)
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        refresh(Path(scratch))
    print("Look at the pictures, and check that the text still agrees with them and the output.")
