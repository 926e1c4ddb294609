"""What one message costs the hosts, in counts that do not depend on the machine."""

import sys
from collections import Counter
from pathlib import Path
from statistics import median

import pytest

import ncmad
from ncmad.channel.model import perfect
from ncmad.daemon.feeds.messages import MessageEntry
from support.network import Faults, Network

PACKAGE = str(Path(ncmad.__file__).parent)
SIMULATION = str(Path(PACKAGE, "daemon", "virtual"))
PAUSE = 0.0371  # seconds between messages, out of step with the slots and the heartbeats
# About a tenth above Python 3.11's highest counts, with the bookkeeping that follows each send.
MOST_CALLS = {"A": 165, "phy": 270, "sink": 110}


class Counting(Network):
    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.sends, self.wake_ups, self.calls = Counter(), Counter(), Counter()

    def _send(self, node, address, *sent):
        self.sends[node.address, address] += 1
        super()._send(node, address, *sent)

    def _turn(self, node, action):
        def count(frame, event, _):
            name = frame.f_code.co_filename
            if event == "call" and name.startswith(PACKAGE) and not name.startswith(SIMULATION):
                self.calls[node.address] += 1

        self.wake_ups[node.address] += 1
        sys.setprofile(count)
        try:
            super()._turn(node, action)
        finally:
            sys.setprofile(None)

    def cost(self, source, number, size, afterwards=0):
        """From offering a message until so long after it is acknowledged."""
        self.sends, self.wake_ups, self.calls = Counter(), Counter(), Counter()
        machine, before = source.machine, source.machine.tally.entries
        self.on(source, self.now, lambda: machine.offer([MessageEntry(number, size)], self.now))
        assert self.run(lambda: machine.tally.entries > before, 1)
        self.run(seconds=afterwards)
        counts = self.sends.copy(), self.wake_ups.copy(), self.calls.copy()
        self.run(seconds=PAUSE)
        return counts


def typical_cost(folder, sources, slot_time, size, afterwards=0):
    """The medians over some messages, since a heartbeat may fall into any one of them."""
    channel = perfect([chr(ord("A") + index) for index in range(sources)], 2)
    net = Counting(folder, channel=channel, faults=Faults(delay=2e-5), k=1024, packet_size=1280)
    net.sink(), net.phy(slot_time=slot_time)
    first, *_ = (net.source(name, lasting=True) for name in channel.sources)
    net.run(seconds=0.5)
    costs = [net.cost(first, number, size, afterwards) for number in range(15)]
    return [
        +Counter({key: median(each[key] for each in counts) for key in set().union(*counts)})
        for counts in zip(*costs, strict=True)
    ]


@pytest.mark.parametrize(
    ("sources", "slot_time", "size"),
    [(1, 1e-3, 100), (2, 25e-5, 100), (3, 5e-5, 1000), (8, 25e-5, 3000), (16, 1e-3, 100),
     (2, 0, 100)],
)  # fmt: skip
def test_a_message_takes_one_send_on_each_hop_each_way(tmp_path, sources, slot_time, size):
    sends, wake_ups, calls = typical_cost(tmp_path, sources, slot_time, size)
    assert sends == {("A", "phy"): 1, ("phy", "sink"): 1, ("sink", "phy"): 1, ("phy", "A"): 1}
    # Each send wakes its receiver. So do the message's arrival, and the end of its slots.
    assert wake_ups == {"A": 2, "phy": 3, "sink": 1}
    for daemon, most in MOST_CALLS.items():
        assert calls[daemon] <= most


def test_only_two_transport_acks_follow_it(tmp_path):
    sends, _, _ = typical_cost(tmp_path, 2, 25e-5, 100, afterwards=0.03)
    assert sends == {("A", "phy"): 2, ("phy", "sink"): 2, ("sink", "phy"): 1, ("phy", "A"): 1}
