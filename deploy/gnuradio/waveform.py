"""The flowgraph: two transmitters, a channel, and a receiver that decodes A, B and A+B.

A slot is one burst of BPSK: pilots, then a frame under the rate-1/2 code (133, 171). A frame is
the sender's column of H, its packet, and the CRC-32 of both. The code is linear, so the XOR of two
bursts' bits decodes to the XOR of their frames, which begins with the column (1, 1).
"""

import math
import queue
import zlib
from collections import deque
from collections.abc import Callable

import numpy as np
from gnuradio import analog, blocks, digital, fec, gr

COLUMNS = [bytes([1, 0]), bytes([0, 1]), bytes([1, 1])]  # A, B, A+B
CODE = {"k": 7, "rate": 2, "polys": [109, 79], "mode": fec.CC_TERMINATED}  # 133 and 171, reversed
TAIL_BITS = 6
CRC_BYTES = 4
# An orthogonal row for each source. 116 pilots make a burst a multiple of 16 samples: blocks that
# work on whole SIMD vectors would otherwise hold its end back until the next burst.
PILOTS = np.array([[1, 1] * 58, [1, -1] * 58], np.complex64)
PILOT_SAMPLES = PILOTS.shape[1]
MOST_QUEUED_SLOTS = 256

Packets = list[bytes | None]  # one for each source; None if it is silent
Report = Callable[[int, list[bytes]], None]  # takes a slot, and each result as column + packet


class Layout:
    """The lengths of a burst's parts."""

    def __init__(self, packet_size: int) -> None:
        self.checked_bytes = len(COLUMNS[0]) + packet_size
        self.frame_bytes = self.checked_bytes + CRC_BYTES
        self.coded_bits = 2 * (8 * self.frame_bytes + TAIL_BITS)
        self.samples = PILOT_SAMPLES + self.coded_bits


class Radio(gr.top_block):
    def __init__(self, packet_size: int, snr: float, seed: int, report: Report) -> None:
        super().__init__("ncmad")
        layout = Layout(packet_size)
        on_air: deque[int] = deque()  # slots between the two ends, as many as the buffers hold
        self.feed = Feed(layout, on_air)
        self.transmitters = [Transmitter(layout, pilots) for pilots in PILOTS]
        self.demapper = Demapper(layout)
        self.decoders = [Decoder(layout) for _ in COLUMNS]
        self.checker = Checker(layout, on_air, report)
        for source, transmitter in enumerate(self.transmitters):
            self.connect((self.feed, source), (transmitter, 0))
            self.connect((self.feed, 2 + source), (transmitter, 1))

        # ---- REPLACE FOR HARDWARE -------------------------------------------------------------
        # Connect each transmitter to a UHD or Soapy sink, and a source, through a synchroniser,
        # to the demapper. It must get exactly `layout.samples` samples for every slot, in order.
        self.channel = SimulatedChannel(layout, snr, seed)
        for source, transmitter in enumerate(self.transmitters):
            self.connect(transmitter, (self.channel, source))
        self.connect(self.channel, self.demapper)
        # ---------------------------------------------------------------------------------------

        for index, decoder in enumerate(self.decoders):
            self.connect((self.demapper, index), decoder, (self.checker, index))


class Feed(gr.sync_block):
    """Turns queued slots into streams: each source's column and packet, then its amplitude."""

    def __init__(self, layout: Layout, on_air: deque[int]) -> None:
        super().__init__("feed", None, [np.uint8] * 2 + [np.complex64] * 2)
        self.set_output_multiple(layout.checked_bytes)
        self.slots: queue.Queue[tuple[int, Packets]] = queue.Queue(MOST_QUEUED_SLOTS)
        self._length, self._on_air = layout.checked_bytes, on_air

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        try:
            slot, packets = self.slots.get(timeout=0.1)  # returns now and then, to be stopped
        except queue.Empty:
            return 0
        for source, packet in enumerate(packets):
            data = np.frombuffer(COLUMNS[source] + packet, np.uint8) if packet else 0
            outputs[source][: self._length] = data
            outputs[2 + source][: self._length] = 1 if packet else 0
        self._on_air.append(slot)
        return self._length


class Transmitter(gr.hier_block2):
    """A column with its packet, and an amplitude beside each byte, in; a burst out."""

    def __init__(self, layout: Layout, pilots: np.ndarray) -> None:
        inputs = gr.io_signature.makev(2, 2, [1, gr.sizeof_gr_complex])
        super().__init__("transmitter", inputs, gr.io_signature(1, 1, gr.sizeof_gr_complex))
        burst = blocks.stream_mux(gr.sizeof_gr_complex, [PILOT_SAMPLES, layout.coded_bits])
        keyed = blocks.multiply_cc()
        self.connect(blocks.vector_source_c(pilots, repeat=True), (burst, 0))
        self.connect(
            (self, 0),
            blocks.stream_to_tagged_stream(1, 1, layout.checked_bytes, "length"),
            digital.crc32_bb(False, "length"),
            blocks.tag_gate(1),
            blocks.unpack_k_bits_bb(8),
            fec.encoder(fec.cc_encoder_make(8 * layout.frame_bytes, **CODE), 1, 1),
            digital.chunks_to_symbols_bc([-1, 1]),
            (burst, 1),
        )
        self.connect(
            (self, 1),
            blocks.keep_one_in_n(gr.sizeof_gr_complex, layout.checked_bytes),
            blocks.repeat(gr.sizeof_gr_complex, layout.samples),
            (keyed, 1),
        )
        self.connect(burst, keyed, self)


class SimulatedChannel(gr.hier_block2):
    """y = h_A x_A + h_B x_B + noise. Each gain has magnitude 1, and a new phase in every slot."""

    def __init__(self, layout: Layout, snr: float, seed: int) -> None:
        size = gr.sizeof_gr_complex
        super().__init__("channel", gr.io_signature(2, 2, size), gr.io_signature(1, 1, size))
        # GNU Radio takes a seed of 0 to mean the clock.
        *seeds, noise_seed = np.random.default_rng(seed).integers(1, 2**31, 3).tolist()
        total = blocks.add_cc()
        for source, phase_seed in enumerate(seeds):
            faded = blocks.multiply_cc()
            self.connect(
                analog.noise_source_f(analog.GR_UNIFORM, 1, phase_seed),
                analog.phase_modulator_fc(math.pi),
                blocks.repeat(size, layout.samples),
                (faded, 1),
            )
            self.connect((self, source), faded, (total, source))
        noise = analog.noise_source_c(analog.GR_GAUSSIAN, 10 ** (-snr / 20), noise_seed)
        self.connect(noise, (total, 2))
        self.connect(total, self)


class Demapper(gr.sync_block):
    """A burst in; max-log soft bits of A, B and A+B out, from 0 to 255, with 128 for unknown."""

    def __init__(self, layout: Layout) -> None:
        super().__init__("demapper", [np.complex64], [np.uint8] * len(COLUMNS))
        self.set_output_multiple(layout.samples)
        self._length = layout.samples

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        y = inputs[0][: self._length]
        h_a, h_b = (PILOTS * y[:PILOT_SAMPLES]).mean(axis=1)
        # Squared distances to the joint constellation, named by A's bit and B's.
        d00, d01, d10, d11 = (
            np.square(error.real) + np.square(error.imag)
            for error in (y + h_a + h_b, y + h_a - h_b, y - h_a + h_b, y - h_a - h_b)
        )
        a = np.minimum(d00, d01) - np.minimum(d10, d11)
        b = np.minimum(d00, d10) - np.minimum(d01, d11)
        xor = np.minimum(d00, d11) - np.minimum(d01, d10)
        for output, soft in zip(outputs, (a, b, xor), strict=True):
            output[: self._length] = np.clip(128 + soft * (48 / (np.abs(soft).mean() or 1)), 0, 255)
        return self._length


class Decoder(gr.hier_block2):
    """A burst's soft bits in; the likeliest frame out."""

    def __init__(self, layout: Layout) -> None:
        super().__init__("decoder", gr.io_signature(1, 1, 1), gr.io_signature(1, 1, 1))
        self.connect(
            self,
            blocks.keep_m_in_n(1, layout.coded_bits, layout.samples, PILOT_SAMPLES),
            fec.decoder(fec.cc_decoder.make(8 * layout.frame_bytes, **CODE), 1, 1),
            blocks.pack_k_bits_bb(8),
            self,
        )


class Checker(gr.sync_block):
    """Reports, slot by slot, the frames that have the expected column and pass their CRC."""

    def __init__(self, layout: Layout, on_air: deque[int], report: Report) -> None:
        super().__init__("checker", [np.uint8] * len(COLUMNS), None)
        self.set_output_multiple(layout.frame_bytes)
        self._length, self._on_air, self._report = layout.frame_bytes, on_air, report
        # CRC-32 is affine: crc(a ^ b) = crc(a) ^ crc(b) ^ crc(zeros).
        self._offsets = [0, 0, zlib.crc32(bytes(layout.checked_bytes))]

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        results = []
        for frames, column, offset in zip(inputs, COLUMNS, self._offsets, strict=True):
            frame = frames[: self._length].tobytes()
            checked, crc = frame[:-CRC_BYTES], frame[-CRC_BYTES:]
            intact = zlib.crc32(checked) == int.from_bytes(crc, "little") ^ offset
            if intact and checked.startswith(column):
                results.append(checked)
        self._report(self._on_air.popleft(), results[:2])  # any two imply the third
        return self._length
