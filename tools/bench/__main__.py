"""Measures ncmad and its peers in one run. Run nothing else meanwhile.

[ROUNDS=3] python tools/bench [PART...]
"""

import os
import signal
import sys
import tempfile
import time
import traceback
from importlib import import_module
from pathlib import Path

from table import row

# Each part is a function of that name in its module.
MODULES = {
    "coding": "lengths graph",
    "editions": "editions overhead tail",
    "radio": "radio radio_errors",
    "encryption": "encryption",
    "transfer": "goodput efficiency memory start",
    "small_files": "small",
    "delay": "host_delay shortest_slot delay",
    "live": "datagrams pipes",
    "ip": "ip",
    "loss": "loss loss_variants",
    "links": "slow_links fast_links sharing policers",
}
PARTS = {part: module for module, parts in MODULES.items() for part in parts.split()}
SCRATCH = "/dev/shm" if os.path.isdir("/dev/shm") else None


def succeeds(part):
    try:
        with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
            getattr(import_module(PARTS[part]), part)(Path(folder))
    except SystemExit as refusal:
        print(refusal, file=sys.stderr)
    except Exception:
        traceback.print_exc()
    else:
        return True
    return False


if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown part {unknown.pop()}; the parts are {', '.join(PARTS)}")
signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that namespaces and files go too
row("measure", "ncmad", "against", "ratio")
row(*["---"] * 4)
failed = []
for name in sys.argv[1:] or PARTS:
    print(f"{name}: started", file=sys.stderr)
    started = time.monotonic()
    if not succeeds(name):
        failed.append(name)
    outcome = "failed after" if name in failed else "took"
    print(f"{name}: {outcome} {time.monotonic() - started:.0f} s", file=sys.stderr)
if failed:
    sys.exit(f"these parts failed: {' '.join(failed)}")
