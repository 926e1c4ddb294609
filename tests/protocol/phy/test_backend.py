import pytest

from ncmad import load_channel
from ncmad.channel.reacting import SenderTables
from ncmad.medium.drawn import TableMedium
from support.network import Faults, Network
from support.sampling import in_soak
from support.scenes import completes

PACKETS = 4000


class Slow(TableMedium):
    is_slow = True


def scene(folder, job_time, **settings):
    net = Network(folder, k=256, expect=2, faults=Faults(job_time=job_time))
    net.sink()
    phy = net.phy(medium=Slow(load_channel("lc2-04"), 0), **settings)
    files = {name: net.file(name.lower(), PACKETS * 64) for name in "AB"}
    assert completes(net, files, [net.source(name, [path]) for name, path in files.items()])
    return net, phy


@pytest.mark.parametrize("slot_time", [0, in_soak(0.001)])
def test_a_medium_in_jobs_costs_no_slots(tmp_path, slot_time):
    net, phy = scene(tmp_path, 0.001, slot_time=slot_time)
    assert net.channel.bound_slots([PACKETS] * 2, 0) / phy.machine.slots > 0.98
    assert phy.told() == []


def test_a_machine_too_slow_for_the_clock_is_named(tmp_path):
    _, phy = scene(tmp_path, 0.012, slot_time=0.001)
    [warning] = phy.told()
    assert "it is the limit, not the channel" in warning


@pytest.mark.parametrize("packets", [(6000, 1000), (500, 3000), (3000, 0)])
def test_a_source_that_is_left_alone_on_a_radio_is_granted_no_more_than_it_needs(tmp_path, packets):
    only = {"A": {"A": 0.95, "none": 0.05}, "B": {"B": 0.9, "none": 0.1}}
    channel = SenderTables(["A", "B"], {"A": 0.2, "B": 0.2, "A+B": 0.1, "none": 0.5}, only)
    net = Network(tmp_path, channel=channel, k=1024)
    sink, phy = net.sink(), net.phy()
    files = {
        name: net.file(name.lower(), count * 64) for name, count in zip("AB", packets, strict=True)
    }
    assert completes(net, files, [net.source(name, [path]) for name, path in files.items()])
    assert sum(event.fields["surplus_slots"] for event in sink.kinds("generation")) < 50
    together = 2 * min(packets) / 0.5
    # Seeds give 1.01 to 1.31 times this, and any change to the timing draws anew.
    assert phy.machine.slots < (together + (max(packets) - min(packets)) / 0.9) * 1.35
