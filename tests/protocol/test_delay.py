"""Message delay in virtual time, in slots of 1 ms, against the bound for the same draw."""

import random

import numpy as np

from ncmad.daemon.feeds.load import MessageEntry
from support.network import Faults, Network

SLOT = 0.001


def messages(
    folder, size, rate, count, link=0.00005, loss=0, channel="lc2-04", slot=SLOT, seed=0, **plan
):
    """Poisson arrivals at every source. Returns the network, and the `delivered` events' fields."""
    faults = Faults(loss=loss, delay=link, job_time=0.00005)
    net = Network(folder, seed, channel, faults, **{"k": 1024, "packet_size": 1280, **plan})
    net.sink(), net.phy(slot_time=slot)
    sources = [net.source(name, lasting=True) for name in net.channel.sources]
    assert net.run(lambda: all(source.machine.connected for source in sources))
    for source in sources:
        chance, at = random.Random(f"{seed} {source.address}"), net.now + 0.3
        for number in range(count):
            at += chance.expovariate(rate)
            entries = [MessageEntry(number, size)]
            net.on(source, at, lambda m=source.machine, e=entries: m.offer(e, net.now))
    assert net.run(lambda: all(source.machine._tally.entries == count for source in sources))
    assert not any(node.told() for node in net.nodes.values())
    return net, [event.fields for source in sources for event in source.kinds("delivered")]


def mean_slots(delivered):
    return np.mean([fields["delay"] for fields in delivered]) / SLOT
