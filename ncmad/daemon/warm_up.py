"""Pays for first use at the start, so that it is not measured as the first message's delay."""

import numpy as np

from ncmad.coding.batches import Batches
from ncmad.coding.choice import generation_codes
from ncmad.coding.encoder import Encoder
from ncmad.coding.joint import JointDecoder
from ncmad.limits import NEWEST_EDITION

_K, _PACKET_SIZE = 4, 64


def warm_up() -> None:
    codes = generation_codes(np.arange(2.0), 2, [_K], "inactivation", [0], edition=NEWEST_EDITION)
    packets, decoder = Encoder(codes[0], b"", _PACKET_SIZE).packets(0, _K), JointDecoder(codes)
    decoder.receive(Batches(np.arange(_K, dtype=np.uint32), np.ones((_K, 1), np.uint8), packets))
    decoder.solve()
    decoder.block(0)
