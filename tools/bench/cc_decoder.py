"""Decodes FOLDER/soft.npy into FOLDER/frames.npy with GNU Radio, under the system's Python.

Prints the seconds spent in the decoder's block, without the source, the sink and the scheduler.
"""

import os
import sys
from pathlib import Path

os.environ["GR_CONF_PERFCOUNTERS_ON"] = "True"
os.environ["GR_CONF_PERFCOUNTERS_CLOCK"] = "thread"

import numpy as np
from gnuradio import blocks, fec, gr

folder = Path(sys.argv[1])
soft = np.load(folder / "soft.npy")
soft.tofile(folder / "soft")
# 133 and 171 in octal, with their bits reversed.
code = fec.cc_decoder.make(soft.shape[1] // 2 - 6, 7, 2, [109, 79], 0, -1, fec.CC_TERMINATED)
graph, decoder = gr.top_block(), fec.decoder(code, 1, 1)
source, sink = (
    blocks.file_source(1, str(folder / "soft")),
    blocks.file_sink(1, str(folder / "bits")),
)
graph.connect(source, decoder, sink)
graph.run()
sink.close()
bits = np.fromfile(folder / "bits", np.uint8).reshape(len(soft), -1)
np.save(folder / "frames.npy", np.packbits(bits, axis=1, bitorder="little"))
print(decoder.pc_work_time_total() / gr.high_res_timer_tps())
