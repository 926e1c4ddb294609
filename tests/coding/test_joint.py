"""Every way that payloads take through the decoder: lent or copied, and on every kernel."""

import numpy as np
import pytest

import ncmad
from ncmad.coding import _joint
from ncmad.coding._rows import Arithmetic
from ncmad.coding.extension import extension_of
from ncmad.coding.joint import JointDecoder
from support.kernels import EVERY_KERNEL

OUTCOMES = {"A": 0.25, "B": 0.25, "A+B": 0.5}


def sent(k, width, order=2, outcomes=OUTCOMES):
    channel = ncmad.Channel(["A", "B"], outcomes, order)
    codes = ncmad.block_codes(channel, k, edition=2)
    rng = np.random.default_rng(width)
    messages = [rng.bytes(code.k * width) for code in codes]
    slots = 3 * max(code.k for code in codes) + 20
    pairs = zip(codes, messages, strict=True)
    coded = [ncmad.Encoder(*pair, width).packets(0, slots) for pair in pairs]
    return codes, messages, ncmad.transmit(channel, coded, seed=1)


def blocks_of(decoder):
    return [decoder.block(source).tobytes() for source in range(2)]


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
@pytest.mark.parametrize(
    ("k", "width", "order"),
    [(16, 1280, 2), (40, 333, 2), (600, 1344, 2), (600, 1000, 2), (500, 1280, 256), (5000, 320, 2)],
)
def test_every_kernel_decodes_in_one_burst_and_in_many(kernel, k, width, order, monkeypatch):
    codes, messages, batches = sent(k, width, order)
    monkeypatch.setattr(_joint, "arithmetic", lambda q: Arithmetic(extension_of(q), kernel))
    for burst in len(batches.numbers), 37:
        ours = JointDecoder(codes)
        for start in range(0, len(batches.numbers), burst):
            ours.add(batches.take(slice(start, start + burst)))
        assert blocks_of(ours) == messages


@pytest.mark.parametrize("cuts", [[], [10], [500, 1100], [1190]])
def test_payloads_are_left_as_they_were_and_may_be_overwritten_after_adding(cuts):
    codes, messages, batches = sent(600, 1280)
    ours = ncmad.Decoder(codes)
    for rows in np.split(np.arange(len(batches.numbers)), cuts):
        burst = batches.take(rows)
        ours.add(burst)
        assert np.array_equal(burst.payloads, batches.payloads[rows])
        burst.payloads[:] = 0
    assert [ours.message(0), ours.message(1)] == messages


@pytest.mark.parametrize("width", [1280, 1281])
@pytest.mark.parametrize("step", [1, -1])
def test_payloads_may_lie_between_headers_and_in_either_order(width, step):
    codes, messages, batches = sent(600, width)
    framed = np.pad(batches.payloads[::step], ((0, 0), (7, 0)))
    ours = JointDecoder(codes)
    ours.add(batches._replace(payloads=framed[::step, 7:]))
    assert blocks_of(ours) == messages


@pytest.mark.parametrize("order", [2, 4, 16, 256])
@pytest.mark.parametrize("k", [1, [2, 16], 16, 20])
def test_short_blocks_of_wide_packets_decode_slot_by_slot(k, order):
    codes, messages, batches = sent(k, 300, order)
    ours = JointDecoder(codes)
    for row in range(len(batches.numbers)):
        ours.add(batches.take(slice(row, row + 1)))
        for source in np.flatnonzero(ours.decoded):
            assert ours.block(source).tobytes() == messages[source]
    assert ours.done


def test_a_long_block_may_be_read_before_the_other_is_decoded():
    codes, messages, batches = sent([1000, 1500], 1280, outcomes={"A": 0.6, "A+B": 0.4})
    ours = JointDecoder(codes)
    ours.add(batches.take(slice(1900)))
    assert ours.decoded == (True, False) and ours.block(0).tobytes() == messages[0]
    ours.add(batches.take(slice(1900, None)))
    assert blocks_of(ours) == messages


def test_a_burst_is_not_lost_if_memory_runs_out_while_decoding_it(monkeypatch):
    codes, messages, batches = sent(100, 64)
    ours, table, calls = JointDecoder(codes), ncmad.coding.buffers.table, []

    def fails_once(*shape):
        calls.append(shape)
        if len(calls) == 1:
            raise MemoryError
        return table(*shape)

    monkeypatch.setattr(ncmad.coding.buffers, "table", fails_once)
    with pytest.raises(MemoryError):
        ours.add(batches)
    batches.payloads[:] = 0
    assert blocks_of(ours) == messages
