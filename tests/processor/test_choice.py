import platform
from pathlib import Path

import pytest

from ncmad.errors import InputError
from ncmad.processor._sets import KERNELS, kernels
from ncmad.processor.choice import chosen_kernel

SSE4 = {"ssse3", "sse4_2"}
AVX2 = SSE4 | {"avx2", "bmi2"}
FLAGS = {"avx512": AVX2 | {"avx512bw", "gfni", "vpclmulqdq"}, "avx2": AVX2, "sse4": SSE4}


@pytest.mark.skipif(platform.system() != "Linux", reason="needs /proc/cpuinfo")
def test_the_kernels_are_those_that_linux_reports():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    x86 = [name for name, needs in FLAGS.items() if needs <= flags]
    special = {"x86_64": x86, "aarch64": ["neon"]}.get(platform.machine(), [])
    assert kernels() == [*special, "portable"]


@pytest.mark.parametrize(("text", "index"), [("", 0), (" Portable ", -1)])
def test_the_best_is_chosen_unless_one_is_named(text, index, monkeypatch):
    monkeypatch.setenv("NCMAD_KERNEL", text)
    assert chosen_kernel() == kernels()[index]


def test_an_unknown_kernel_and_an_absent_one_are_told_apart(monkeypatch):
    absent = next(name for name in KERNELS if name not in kernels())
    for text, cause in ("mmx", "unknown NCMAD_KERNEL 'mmx'"), (absent, "this processor has"):
        monkeypatch.setenv("NCMAD_KERNEL", text)
        with pytest.raises(InputError, match=cause):
            chosen_kernel()
