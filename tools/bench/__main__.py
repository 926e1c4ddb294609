"""Measures ncmad and its peers in one run. Run nothing else meanwhile.

[ROUNDS=5] python tools/bench [PART...]
"""

import os
import sys
import tempfile
from pathlib import Path

from coding import graph, lengths
from delay import delay, delay_of_many, host_delay
from editions import editions, overhead, tail
from ip import ip
from links import (
    fast_links,
    loss,
    loss_variants,
    lossless,
    policers,
    release_fast_links,
    release_loss,
    release_slow_links,
    sharing,
    slow_links,
)
from live import datagrams, pipes
from radio import radio, radio_errors
from seals import seals
from small_files import small
from table import row
from transfer import efficiency, fade, release_goodput, scale, start, transfer

CODE = lengths, graph, editions, overhead, tail
RADIO = radio, radio_errors
LOOPBACK = seals, transfer, efficiency, scale, fade, small, start
LIVE = host_delay, delay, delay_of_many, datagrams, pipes, ip
LINKS = loss, loss_variants, lossless, slow_links, fast_links, sharing, policers
RELEASE = release_goodput, release_loss, release_slow_links, release_fast_links
PARTS = {part.__name__: part for part in (*CODE, *RADIO, *LOOPBACK, *LIVE, *LINKS, *RELEASE)}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown part {unknown.pop()}; the parts are {', '.join(PARTS)}")
row("measure", "ncmad", "against", "ratio")
row(*["---"] * 4)
for name in sys.argv[1:] or PARTS:
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as path:
        PARTS[name](Path(path))
