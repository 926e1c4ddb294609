"""Seeded mixes of every fault. NCMAD_CHAOS_RUNS sets how many; `make soak` runs 1,000."""

import os

import numpy as np
import pytest

from ncmad.limits import DECODERS
from support.network import Faults, Network
from support.oracles import random_channel


def random_network(folder, seed):
    rng = np.random.default_rng(seed)

    def sometimes(most):
        return float(rng.uniform(0, most)) if rng.random() < 0.5 else 0

    faults = Faults(
        *map(sometimes, (0.25, 0.2, 0.2, 0.05, 0.05, 0.1)),
        delay=0.0001 + sometimes(0.04), job_time=0.0001 + sometimes(0.02),
    )  # fmt: skip
    channel = str(rng.choice(["erasure", "lc2-01", "lc2-04", "lc3-05", "lc4"]))
    if rng.random() < 0.15:
        channel = random_channel(rng, int(rng.integers(2, 6)), int(rng.choice([2, 2, 3, 16])))
    return Network(
        folder, seed, channel, faults, rng.bytes(32) if rng.random() < 0.3 else None,
        k=int(rng.choice([1, 16, 64, 200])) + 3, packet_size=int(rng.choice([48, 100])),
        decoder=str(rng.choice([*DECODERS, *DECODERS[-1:] * 5])),
    )  # fmt: skip


@pytest.mark.parametrize("seed", range(int(os.environ.get("NCMAD_CHAOS_RUNS", "9"))))
def test_random_faults_end_in_identical_bytes(tmp_path, seed):
    net = random_network(tmp_path, seed)
    chance, block = net.random, net.plan.k * net.plan.packet_size
    files = {
        name: [net.file(f"{name}{n}", chance.randrange(4 * block)) for n in range(3)]
        for name in net.channel.sources
    }
    net.old = [name for name in ("sink", "phy", *files) if seed % 3 == 0 and chance.random() < 0.5]
    slot_time = chance.choice([0, 0, 0.001])
    starters = {"sink": net.sink, "phy": lambda: net.phy(slot_time=slot_time)}
    starters |= {name: lambda name=name: net.source(name, files[name]) for name in files}
    for start in starters.values():
        net.at(chance.uniform(0, 0.3), start)

    def strike():
        address, length = chance.choice(list(starters)), chance.choice([0.01, 0.5, 2, 8])
        if (node := net.nodes.get(address)) and node.alive:
            fault = chance.choice(["kill", "frozen_until", "cut_until"])
            if fault == "kill":
                net.kill(address)
                net.at(net.now + length, starters[address])
            else:
                setattr(node, fault, net.now + length)

    for _ in range(chance.randrange(5)):
        net.at(0.3 + chance.expovariate(chance.choice([0.3, 3, 20])), strike)
    finished = set()

    def all_finished():
        for name in files.keys() - finished:
            if (node := net.nodes.get(name)) and node.machine.finished:
                assert node.machine.failure is None
                assert all(net.arrived(name, path) for path in files[name]), "a false ack"
                finished.add(name)
        return len(finished) == len(files)

    assert net.run(all_finished)
    assert not net.nodes.get("phy") or not net.nodes["phy"].machine.failure
