"""What the codec takes at its boundary, and what it refuses."""

import numpy as np
import pytest

from ncmad import Batches, Channel, Decoder, Encoder, InputError, block_codes, simulate, transmit

MESSAGES = [bytes(range(256)) * 5, bytes(range(128)) * 10]


def sent(channel="lc2-04", size=64):
    codes = block_codes(channel, 20)
    packets = [Encoder(c, m, size).packets(0, 120) for c, m in zip(codes, MESSAGES, strict=True)]
    return codes, transmit(channel, packets)


def decodes(decoder, batches):
    decoder.add(batches)
    return decoder.done and [bytes(decoder.message(s)[:1280]) for s in (0, 1)] == MESSAGES


@pytest.mark.parametrize(
    ("part", "spoil"),
    [
        ("payloads", lambda p: p.view(np.uint32)),
        ("payloads", lambda p: p.astype(np.uint32)),
        ("payloads", lambda p: p.view(np.int32)),
        ("payloads", lambda p: p.astype(float)),
        ("payloads", lambda p: p.astype(bool)),
        ("payloads", lambda p: p[:, :0]),
        ("payloads", lambda p: p[:, :3]),
        ("payloads", lambda p: p[1:]),
        ("payloads", lambda p: p.tobytes()),
        ("payloads", lambda p: p.view("S64")[:, 0]),
        ("payloads", lambda p: [*map(bytes, p[1:]), b"short"]),
        ("payloads", lambda p: np.ma.masked_equal(p, 7)),
        ("numbers", lambda n: n + 0.5),
        ("numbers", lambda n: n.astype(int) + 2**32),
        ("numbers", lambda n: n.astype(int) - 1),
        ("numbers", lambda n: n[:, None]),
        ("columns", lambda c: c.astype(int) + 256),
        ("columns", lambda c: c * 0.5),
        ("columns", lambda c: c.T),
    ],
)
def test_a_refused_burst_names_its_fault_and_changes_nothing(part, spoil):
    codes, good = sent()
    decoder = Decoder(codes)
    with pytest.raises(InputError, match=part):
        decoder.add(good._replace(**{part: spoil(getattr(good, part))}))
    assert not any(decoder.decoded) and decodes(decoder, good)


def test_only_a_short_first_payload_is_refused():
    codes, good = sent()
    decoder = Decoder(codes)
    with pytest.raises(InputError, match="payloads must be from 16 to 16384 bytes each, not 3"):
        decoder.add(Batches([0], [[1, 0]], [b"abc"]))
    assert decoder.add(Batches([], [], [])) == 0 and decodes(decoder, good)


@pytest.mark.parametrize(
    "spell",
    [
        lambda p: list(map(bytes, p)),
        lambda p: tuple(map(bytearray, p)),
        lambda p: list(map(memoryview, np.asfortranarray(p))),
        lambda p: p.repeat(2, axis=1)[:, ::2],
        lambda p: p.view(np.int8),
        np.asfortranarray,
        np.ndarray.tolist,
        memoryview,
        list,
    ],
)
def test_packets_in_any_layout(spell):
    codes, good = sent()
    other = Batches(good.numbers.tolist(), spell(good.columns), spell(good.payloads))
    assert decodes(Decoder(codes), other)
    packets = [good.payloads, good.payloads[::-1]]
    expected = transmit("lc2-04", packets).payloads
    assert np.array_equal(transmit("lc2-04", list(map(spell, packets))).payloads, expected)


def test_bytes_outside_the_field_are_refused():
    channel = Channel(["A", "B"], {"A": 0.5, "A+2*B": 0.5}, 3)
    codes, good = sent(channel, 512)
    decoder = Decoder(codes)
    with pytest.raises(InputError, match=r"payloads must be elements of GF\(3\)"):
        decoder.add(good._replace(payloads=good.payloads + 3))
    with pytest.raises(InputError, match=r"packets must be elements of GF\(3\)"):
        transmit(channel, [good.payloads + 3] * 2)
    assert decodes(decoder, good)


def test_a_message_in_any_layout():
    code, table = sent()[0][0], np.frombuffer(MESSAGES[0], np.uint8).reshape(20, 64)
    expected = Encoder(code, MESSAGES[0], 64).packets(0, 9)
    for message in (np.asfortranarray(table), list(map(bytes, table)), table.view(np.uint32)):
        assert np.array_equal(Encoder(code, message, 64).packets(0, 9), expected)
    with pytest.raises(InputError, match="packets of 64 bytes"):
        Encoder(code, [b"short", b"ones"], 64)


def test_numpy_integers_and_channel_names():
    plain = simulate("lc2-04", [64, 32], trials=3, seed=2)
    assert simulate("lc2-04", np.array([64, 32]), trials=np.int8(3), seed=np.int64(2)) == plain
    assert not plain["failures"]
    encoder = Encoder(sent()[0][0], MESSAGES[0], np.uint8(64))
    assert np.array_equal(encoder.packets(np.uint8(200), np.uint8(99)), encoder.packets(200, 99))


def test_sources_count_from_either_end():
    codes, good = sent()
    decoder = Decoder(codes)
    assert decodes(decoder, good) and decoder.message(-1) == MESSAGES[1]
    with pytest.raises(InputError, match="source must be from -2 to 1, not 2"):
        decoder.message(2)
