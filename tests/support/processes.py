"""Real `ncmad` processes on loopback."""

import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

NCMAD = [sys.executable, "-P", "-m", "ncmad"]
ROOT = Path(__file__).parents[2]
TIMEOUT = 90


def ncmad(*words, status=0, **settings):
    command = [*NCMAD, *map(str, words)]
    done = subprocess.run(command, capture_output=True, timeout=TIMEOUT, **settings)
    assert done.returncode == status, done.stderr.decode()
    assert b"Traceback" not in done.stderr
    return done.stdout.decode() if not status else done.stderr.decode()


def ncmad_json(*words, **settings):
    return json.loads(ncmad(*words, "--json", **settings))


def eventually(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def random_file(path, size):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(random.Random(f"{path.name} {size}").randbytes(size))
    return path


def contents(path):
    if path.is_file():
        return path.read_bytes()
    return {child.name: contents(child) for child in path.iterdir()}


def arrived(out, source, path):
    copy = out / source / path.name
    return copy.exists() and contents(copy) == contents(path)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Daemons:
    """Starts processes, keeps their logs, and ends them all when the test does."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self._started = []

    def spawn(self, command, env=None, **settings):
        log = self.folder / f"log-{len(self._started)}"
        with log.open("wb") as file:
            process = subprocess.Popen(
                list(map(str, command)), stdout=subprocess.PIPE, stderr=file, text=True,
                env=os.environ | (env or {}), **settings,
            )  # fmt: skip
        process.log = log.read_text
        self._started.append(process)
        return process

    def start(self, *words, **settings):
        return self.spawn([*NCMAD, *words], **settings)

    def listening(self, process):
        line = process.stdout.readline()
        assert line.startswith("listening on "), process.log()
        process.address = line.split()[-1]
        return process

    def sink(self, *words, listen="127.0.0.1:0", **settings):
        words = "sink", "--listen", listen, "--out", self.out, *words
        return self.listening(self.start(*words, **settings))

    def phy(self, sink, *words, listen="127.0.0.1:0", **settings):
        words = "phy", "--listen", listen, "--sink", sink, "--channel", "lc2-04", *words
        return self.listening(self.start(*words, **settings))

    def source(self, name, phy, *words, **settings):
        return self.start("source", "--id", name, "--phy", phy, "--json", *words, **settings)

    def result(self, process, status=0):
        printed = process.communicate(timeout=TIMEOUT)[0]
        assert process.returncode == status, process.log()
        return json.loads(printed)

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
            process.stdout.close()
        assert not [process.log() for process in self._started if "Traceback" in process.log()]


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
