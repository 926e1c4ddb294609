"""An access policy at the phy, beside released peers, an outside radio and lossy links."""

import pytest

from ncmad.access.adaptive import Adaptive
from ncmad.channel.reacting import SenderTables
from support.network import Faults, Network
from support.radios import Radio, attach, combination
from support.sampling import each_value_once
from support.scenes import completes

PACKETS, SIZE = 400, 64
COLLIDING = SenderTables(["A", "B"], {"A, B": 0.2, "none": 0.8}, {"A": {"A": 1}, "B": {"B": 1}})


class CollidingRadio(Radio):
    def answers(self, slot, now):
        packets, number = self.heard.pop(slot), slot.to_bytes(8)
        if len(packets) == 1:
            column = bytes(source in packets for source in range(2))
            yield now + self.latency, number + column + combination(column, packets)
        yield now + self.latency, number


def slots_of_a_transfer(net, phy):
    files = {name: net.file(name.lower(), PACKETS * SIZE) for name in "AB"}
    assert completes(net, files, [net.source(name, [path]) for name, path in files.items()])
    return sum(each["slots"] for each in phy.machine.totals()["by_source"].values())


@each_value_once
@pytest.mark.parametrize("slot_time", [0, 0.001])
@pytest.mark.parametrize("case", ["old source", "lossy", "outside"])
def test_adaptive_learns_to_take_turns(tmp_path, case, slot_time):
    net = Network(tmp_path, channel=COLLIDING, faults=Faults(0.03 * (case == "lossy")), expect=2)
    net.old, settings = ["A"] * (case == "old source"), {"policy": Adaptive(2, 2)}
    net.sink()
    if case == "outside":
        phy = attach(net, CollidingRadio(), slot_time=slot_time, **settings)
    else:
        phy = net.phy(slot_time=slot_time, **settings)
    # Together, each source would send five times its packets.
    assert slots_of_a_transfer(net, phy) < 1.2 * 2 * PACKETS
    assert phy.told() == []


def test_behind_a_released_sink_all_arrives_and_the_phy_says_that_all_send(tmp_path):
    net = Network(tmp_path, channel=COLLIDING, expect=2)
    net.old = ["sink"]
    net.sink()
    phy = net.phy(policy=Adaptive(2, 2))
    assert slots_of_a_transfer(net, phy) == pytest.approx(5 * 2 * PACKETS, rel=0.25)
    [text] = phy.told()
    assert "the access policy has no effect" in text
