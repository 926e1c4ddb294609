import pytest

from ncmad.limits import MAX_RADIO_LATENESS
from ncmad.protocol.phy.outside import Transmitter
from support.network import Network
from support.radios import Radio, attach
from support.sampling import each_value_once, in_soak
from support.scenes import completes

PACKETS, SIZE = 1500, 64
EVERY_FAULT = {"late": 0.1, "repeated": 0.1, "dependent": 0.5, "missing": 0.1}
EVERY_FAULT |= {"malformed": 0.1, "wrong": 0.05}


def scene(folder, radio, old=(), packets=PACKETS, **settings):
    net = Network(folder, k=256, expect=2)
    net.old = old
    net.sink()
    phy = attach(net, radio, **settings)
    files = {name: net.file(name.lower(), packets * SIZE) for name in "AB"}
    return net, phy, files, [net.source(name, [path]) for name, path in files.items()]


@each_value_once
@pytest.mark.parametrize("marks", [True, False])
@pytest.mark.parametrize("latency", [0.002, 0.2])
def test_a_clock_keeps_the_radio_busy_and_nothing_that_it_decodes_is_lost(tmp_path, marks, latency):
    radio = Radio(latency, marks=marks)
    net, phy, files, sources = scene(tmp_path, radio, slot_time=0.002)
    assert completes(net, files, sources)
    slots = phy.machine.totals()["slots"]
    assert slots < 2 * PACKETS / 1.1 * 1.04 + 6 * latency / 0.002
    net.run(seconds=1)
    assert radio.rank - 10 <= phy.machine.totals()["outputs"] <= radio.rank
    start = radio.times[0]
    assert max(abs(at - start - slot * 0.002) for slot, at in radio.times.items()) < 0.002
    assert phy.told() == []


@each_value_once
@pytest.mark.parametrize("marks", [True, False])
@pytest.mark.parametrize("airtime", [0.0005, in_soak(0.02)])
def test_without_a_clock_the_radio_sets_the_pace(tmp_path, marks, airtime):
    radio = Radio(airtime=airtime, marks=marks)
    net, phy, files, sources = scene(tmp_path, radio)
    assert completes(net, files, sources)
    slots = phy.machine.totals()["slots"]
    assert radio.rank < 2 * PACKETS * 1.02
    assert net.now < slots * airtime * 1.1 + 0.3
    assert radio.most_queued <= 64


@each_value_once
@pytest.mark.parametrize("old", [(), ("sink", "A", "B")])
@pytest.mark.parametrize("slot_time", [0, 0.001])
@pytest.mark.parametrize("marks", [True, False])
def test_files_cross_a_misbehaving_radio(tmp_path, marks, slot_time, old):
    radio = Radio(airtime=0.001, marks=marks, **EVERY_FAULT)
    net, phy, files, sources = scene(tmp_path, radio, old, slot_time=slot_time)
    assert completes(net, files, sources)
    assert radio.rank < 2 * PACKETS * 1.12
    assert net.now < len(radio.decoded) * 0.001 * 1.1 + 0.3
    net.run(seconds=1)
    drops = phy.machine.drops
    assert drops["radio_malformed"] == radio.faults["malformed"] > 100
    assert drops["radio_wrong"] == radio.faults["wrong"] > 50
    assert drops["radio_redundant"] >= radio.faults["repeated"] > 100
    assert net.nodes["sink"].machine.totals()["bad_blocks"] == 0


def test_results_that_are_too_late_are_counted(tmp_path):
    radio = Radio(airtime=0.001, late=0.1, lateness=MAX_RADIO_LATENESS + 0.5)
    net, phy, files, sources = scene(tmp_path, radio, packets=300)
    assert completes(net, files, sources)
    assert net.now < 1
    net.run(seconds=10)
    assert phy.machine.drops["radio_stale"] == radio.faults["late"] > 20


def test_a_dead_radio_is_named_and_the_transfer_goes_on_when_it_works(tmp_path):
    radio = Radio(airtime=0.001, missing=1, marks=False)
    net, phy, files, sources = scene(tmp_path, radio, packets=300)
    net.run(seconds=10)
    [warning] = phy.told()
    assert "the radio decodes nothing" in warning
    assert len(radio.decoded) < 11 * 64
    radio.missing = 0
    assert completes(net, files, sources)
    assert net.now < 12.5


def test_slot_numbers_never_repeat_when_the_sink_restarts(tmp_path):
    radio = Radio(**EVERY_FAULT)
    net, _, files, sources = scene(tmp_path, radio, slot_time=0.001)
    sent, transmit = [], net.routes[Transmitter]
    net.routes[Transmitter] = lambda *given: sent.append(given) or transmit(*given)
    net.run(seconds=1)
    net.sink()
    assert completes(net, files, sources)
    assert len({(peer, datagram[0, :8].tobytes()) for peer, datagram in sent}) == len(sent)
    assert net.nodes["sink"].machine.totals()["bad_blocks"] == 0
    assert net.now < 8
