"""Sources come and go at one real sink and phy. NCMAD_SOAK_TRANSFERS sets how many."""

import os
import random
import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ncmad.daemon.feeds.files import gather
from ncmad.protocol.machine import UPSTREAM
from ncmad.protocol.source.machine import Source
from support.processes import TIMEOUT, arrived, random_file, resident_bytes


def transfer(name, path, port, abandons):
    """A source on a socket of its own, without the cost of starting a process."""
    source, started = Source(name, TIMEOUT), time.monotonic()
    source.offer(gather([str(path)], "", print), started)
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.connect(("127.0.0.1", port))
        while True:
            deadline = source.advance(now := time.monotonic())
            if leaves := source.finished or (abandons and source.packets_sent):
                source.stop(now)
            while source.transmits:
                for datagram in source.transmits.pop(0)[1]:
                    wire.send(datagram)
            if leaves:
                return source
            if source.jobs:
                job = source.jobs.pop(0)
                job.done(job.work(), now)
            elif select.select([wire], [], [], min(max(0, deadline - now), 1))[0]:
                datagram = np.frombuffer(bytearray(wire.recv(2000)), np.uint8)
                source.receive(datagram[None], UPSTREAM, time.monotonic())


def test_memory_and_descriptors_stay_flat(daemons, tmp_path):
    count = int(os.environ.get("NCMAD_SOAK_TRANSFERS", "64"))
    sink = daemons.sink("--metrics", "127.0.0.1:0", "--record", tmp_path / "record")
    phy = daemons.phy(sink.address)
    port = int(phy.address.rpartition(":")[2])

    def come_and_go(name, part):
        chance = random.Random(f"{name} {part}")
        for number in range(count // 8):
            path = random_file(tmp_path / f"{name}-{part}-{number}", chance.randrange(300_000))
            if chance.random() < 0.1:
                transfer(name, path, port, abandons=True)
            assert transfer(name, path, port, abandons=False).failure is None
            assert arrived(daemons.out, name, path)
            path.unlink()
            (daemons.out / name / path.name).unlink()

    usage = []
    for part in range(4):
        with ThreadPoolExecutor() as pool:
            list(pool.map(come_and_go, "AB", [part] * 2))
        time.sleep(0.5)
        pids = sink.pid, phy.pid
        usage.append([(resident_bytes(p), len(os.listdir(f"/proc/{p}/fd"))) for p in pids])
    print("resident bytes and descriptors of sink and phy, by quarter:", *usage, sep="\n")
    for (memory, descriptors), (last_memory, last_descriptors) in zip(*usage[1::2], strict=True):
        assert last_memory < memory + 8e6 and last_descriptors == descriptors
