import itertools
import threading
import zlib

import numpy as np
import pytest
from scipy import stats

from ncmad.errors import InputError
from ncmad.processor._sets import kernels
from ncmad.radio._receiver import SOFT_LIMIT, viterbi
from ncmad.radio.waveform import interleaved, receive, receiver
from support.kernels import EVERY_KERNEL
from support.trellis import signs_of


def draw(senders, slots, size, snr, subcarriers=1):
    """Packets, and Rayleigh gains."""
    rng = np.random.default_rng([senders, slots, size])
    gains = rng.normal(0, 0.5**0.5, (slots, senders, subcarriers, 2)) @ [1, 1j]
    return rng.integers(0, 256, (senders, slots, size), np.uint8), gains * 10 ** (snr / 20)


def probe(packets, gains, seed=0, slot=0):
    one = receiver(len(packets), packets.shape[2], gains.shape[2], seed, True, True)
    return one.probe(packets, interleaved(gains), slot)


def span(masks):
    sums = {0}
    for mask in masks:
        sums |= {mask ^ other for other in sums}
    return sums


def decoded(packets, gains, **settings):
    """Each slot's rows as masks, once they are seen to be true and independent."""
    slots, columns, payloads = receive(packets, gains, 0, 0, **settings)
    sums = np.bitwise_xor.reduce(columns.T[:, :, None] * packets[:, slots])
    assert np.array_equal(payloads, sums) and np.all(np.diff(slots) >= 0)
    masks = columns @ (1 << np.arange(len(packets)))
    batches = [masks[slots == slot].tolist() for slot in range(len(gains))]
    for batch in batches:
        assert len(span(batch)) == 2 ** len(batch)
        assert span(batch) & {1, 2, 4, 8} <= set(batch)
    return batches


def same(one, other):
    return all(np.array_equal(*pair) for pair in zip(one, other, strict=True))


def test_a_frame_is_the_packet_and_its_crc_under_a_scrambler():
    packets, gains = draw(1, 1, 37, 0)
    both = packets, np.zeros_like(packets)
    sent = [probe(each, gains)[0][0] for each in both]
    plain = [np.append(each, np.array([zlib.crc32(each)], "<u4").view(np.uint8)) for each in both]
    assert np.array_equal(sent[0] ^ sent[1], plain[0] ^ plain[1])


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_soft_bits_are_max_log_and_the_same_on_every_kernel(kernel, monkeypatch):
    for senders, snr, subcarriers in itertools.product((1, 2, 3, 4), (-20, 3, 60), (1, 30, 301)):
        packets, gains = draw(senders, 1, 50, snr, subcarriers)
        monkeypatch.setenv("NCMAD_KERNEL", "portable")
        _, plain_heard, plain_soft = probe(packets, gains)
        monkeypatch.setenv("NCMAD_KERNEL", kernel)
        _, heard, soft = probe(packets, gains)
        assert np.array_equal(heard, plain_heard) and same(soft.values(), plain_soft.values())
        each = interleaved(gains).view(np.complex64)[0][:, np.arange(len(heard)) % subcarriers]
        points = np.arange(1 << senders)
        distances = abs(heard - (1 - 2 * (points[:, None] >> np.arange(senders) & 1)) @ each) ** 2
        assert sorted(soft) == list(points[1:])
        for combination, bits in soft.items():
            odd = np.bitwise_count(points & combination) % 2 == 1
            ratios = 16 * (distances[odd].min(axis=0) - distances[~odd].min(axis=0))
            assert abs(bits - ratios.clip(-SOFT_LIMIT, SOFT_LIMIT)).max() < 0.6


def test_what_is_heard_is_the_codewords_and_white_gaussian_noise():
    packets, gains = draw(3, 1, 4000, 10)
    noises = []
    for seed, slot in (0, 0), (0, 1), (1, 0):
        frames, heard, _ = probe(packets, gains, seed, slot)
        noise = heard - gains[0, :, 0] @ [signs_of(frame) for frame in frames]
        noises += [noise.real[1:], noise.imag[1:], noise.real[:-1]]
    assert min(stats.kstest(noise * 2**0.5, "norm").pvalue for noise in noises) > 1e-3
    assert abs(np.corrcoef(noises) - np.eye(9)).max() < 4 / len(heard) ** 0.5


@pytest.mark.parametrize(
    ("ebn0", "slots", "reference", "slack"), [(3, 100, 4e-4, 0.25), (4, 500, 1.7e-5, 0.4)]
)
def test_one_senders_bit_error_rate(ebn0, slots, reference, slack):
    """Errors come in bursts of about five, so the slack is three standard errors."""
    packets, gains = draw(1, 1, 4096, 0)
    gains *= (10 ** (ebn0 / 10) / 2) ** 0.5 / abs(gains)
    errors = 0
    for slot in range(slots):
        frames, _, soft = probe(packets, gains, slot=slot)
        errors += np.bitwise_count(viterbi(soft[1][None], kernels()[0]) ^ frames).sum()
    assert errors / (slots * 8 * frames.size) == pytest.approx(reference, rel=slack)


@pytest.mark.parametrize(
    ("fading", "snr", "reference"),
    [
        # Nothing, one clean, only A+B, both; and a lone sender. Each is of 1,000 slots.
        ("none", 0, [0.84, 0.13, 0.00, 0.04, 0.50]),
        ("none", 2, [0.02, 0.01, 0.39, 0.58, 1.00]),
        ("none", 6, [0.00, 0.00, 0.19, 0.81, 1.00]),
        ("rayleigh", 4, [0.19, 0.39, 0.05, 0.37, 0.66]),
        ("rayleigh", 10, [0.02, 0.17, 0.03, 0.79, 0.90]),
    ],
)
def test_the_reference_outcomes(fading, snr, reference):
    packets, gains = draw(2, 1000, 1280, snr)
    if fading == "none":
        gains *= 10 ** (snr / 20) / abs(gains)
    batches = decoded(packets, gains, cancel=False)
    kinds = [[]], [[1], [2]], [[3]], [[1, 2]]
    shares = [np.mean([batch in kind for batch in batches]) for kind in kinds]
    shares.append(decoded(packets[:1], gains[:, :1]).count([1]) / 1000)
    pooled = (np.array(shares) + reference) / 2
    errors = np.sqrt(pooled * (1 - pooled) * 2 / 1000)
    assert np.all(abs(np.array(shares) - reference) <= 3 * errors + 0.005), shares


@pytest.mark.parametrize(
    ("gains", "coupled", "cancel", "batch"),
    [
        ([9, 9], True, True, [3]),
        ([9, 9], False, True, []),
        ([9, 9j], False, False, [1, 2]),
        ([9, 9, 9], True, True, [7]),
        ([9, 9j, -9], True, True, [5, 2]),
        ([9, 9j, -9], False, True, [2]),
        ([9, 9j, 9j, 9], True, False, [9, 6]),
        ([0, 9, 0], True, True, [2]),
        ([9, 0, 9], True, True, [5]),
        ([0, 0], True, True, []),
        ([1e15, 1e15j], True, True, [1, 2]),
    ],
)
def test_outcomes_that_the_constellation_dictates(gains, coupled, cancel, batch):
    packets, _ = draw(len(gains), 5, 100, 0)
    gains = np.tile(np.array(gains, complex)[:, None], (5, 1, 1))
    assert decoded(packets, gains, coupled=coupled, cancel=cancel) == [batch] * 5


@pytest.mark.parametrize("senders", [2, 3, 4])
def test_each_part_of_the_receiver_adds_to_what_is_decoded(senders):
    packets, gains = draw(senders, 400, 64, 1.5 * senders)
    plain, coupled, cancelling, full = (
        [span(batch) for batch in decoded(packets, gains, coupled=coupled, cancel=cancel)]
        for cancel in (False, True)
        for coupled in (False, True)
    )
    for less, more in (plain, coupled), (plain, cancelling), (coupled, full):
        assert all(map(set.issubset, less, more)) and less != more


def plain_receiver(packets, gains, slot, coupled, cancel):
    """All the combinations that a slot yields. A genie stands in for the CRC."""
    frames, heard, _ = probe(packets, gains[slot : slot + 1], slot=slot)
    points = np.arange(1 << len(packets))
    members = (points[:, None] >> np.arange(len(packets)) & 1).astype(np.uint8)
    sums = np.bitwise_xor.reduce(members[:, :, None] * frames, axis=1)
    signs = 1 - 2 * (np.bitwise_count(points[:, None] & points) % 2).astype(int)
    distances = abs(heard - (1 - 2.0 * members) @ gains[slot]) ** 2
    known = {0}
    while True:
        new = set()
        for mask in set(points if coupled else 1 << np.arange(len(packets))) - known:
            zero, one = (distances[signs[mask] == sign].min(axis=0) for sign in (1, -1))
            soft = np.round(16 * (one - zero)).clip(-SOFT_LIMIT, SOFT_LIMIT).astype(np.int16)
            if np.array_equal(viterbi(soft[None], kernels()[0])[0], sums[mask]):
                new.add(mask)
        known = span(known | new)
        if not (new and cancel):
            return known
        for mask in new:
            distances[signs[mask][:, None] != signs_of(sums[mask])] = np.inf


@pytest.mark.parametrize("senders", [2, 3, 4])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("cancel", [False, True])
def test_the_receiver_decodes_what_a_plain_one_does(senders, coupled, cancel):
    packets, gains = draw(senders, 150, 40, 1.5 * senders)
    batches = decoded(packets, gains, coupled=coupled, cancel=cancel)
    for slot, batch in enumerate(batches):
        assert span(batch) == plain_receiver(
            packets[:, slot : slot + 1], gains, slot, coupled, cancel
        )


@pytest.mark.parametrize("snr", [-200, -60, -20])
@pytest.mark.parametrize("fill", [0, 255])
def test_a_signal_that_says_nothing_passes_no_crc(snr, fill):
    packets, gains = draw(4, 100, 16, snr)
    assert decoded(np.full_like(packets, fill), gains) == [[]] * 100


@pytest.mark.parametrize("size", [1, 2, 3, 4, 11, 12, 13, 255, 1281, 16384])
def test_packets_of_any_size(size):
    packets, gains = draw(3, 2, size, 60, 7)
    assert decoded(packets[:, :, ::-1], gains) == [[1, 2, 4]] * 2


@pytest.mark.parametrize("subcarriers", [30, 48, 52, 64, 114, 1000])
def test_interleaving_bridges_a_band_that_has_faded(subcarriers):
    gains = np.full((5, 1, subcarriers), 4 + 0j)
    gains[:, :, : subcarriers // 4] = 0
    assert decoded(draw(1, 5, 200, 0)[0], gains) == [[1]] * 5
    order = interleaved(np.arange(subcarriers)[None, None] + 0j)[0, 0, ::2]
    assert sorted(order) == list(range(subcarriers))


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_results_depend_on_the_seed_and_the_slot_alone(kernel, monkeypatch):
    packets, gains = draw(3, 120, 200, 3, 2)
    gains[::3, 1] = 0
    first = 1 << 40
    whole = receive(packets, gains, 7, first)
    assert not same(whole, receive(packets, gains, 8, first))
    assert not same(whole, receive(packets, gains, 7, 0))
    monkeypatch.setenv("NCMAD_KERNEL", kernel)
    before = set(threading.enumerate())
    assert same(whole, receive(packets, gains, 7, first, threads=3))
    assert set(threading.enumerate()) <= before
    pieces = []
    for begin, end in itertools.pairwise([0, 0, 1, 3, 50, 120]):
        slots, *rows = receive(packets[:, begin:end], gains[begin:end], 7, first + begin, threads=2)
        pieces.append((slots + begin, *rows))
    assert same(whole, map(np.concatenate, zip(*pieces, strict=True)))


@pytest.mark.parametrize(
    ("shape", "gains", "cause"),
    [
        ((5, 1, 16), np.ones((1, 5, 1)), "1 to 4 senders, not 5"),
        ((2, 1, 0), np.ones((1, 2, 1)), "1 to 16384 bytes, not 0"),
        ((2, 1, 16385), np.ones((1, 2, 1)), "not 16385"),
        ((2, 16), np.ones((1, 2, 1)), "senders x slots x size"),
        ((2, 3, 16), np.ones((2, 3, 1)), "3 slots x 2 senders"),
        ((2, 1, 16), np.ones((1, 2, 0)), "subcarriers"),
        ((1, 1, 16), np.full((1, 1, 1), np.nan), "not nan"),
        ((1, 1, 16), np.full((1, 1, 1), 1e30), r"not 1e\+30"),
    ],
)
def test_bad_input_is_named(shape, gains, cause):
    with pytest.raises(InputError, match=cause):
        receive(np.zeros(shape, np.uint8), gains, 0, 0)
