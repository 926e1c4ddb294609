"""One instruction set for all kernels: the best that the processor has, or `NCMAD_KERNEL`."""

import os

from ncmad.errors import InputError
from ncmad.parsing import match_name
from ncmad.processor._sets import KERNELS, kernels


def chosen_kernel() -> str:
    present = kernels()
    if not (wanted := os.environ.get("NCMAD_KERNEL")):
        return present[0]
    if (kernel := match_name(wanted, KERNELS, "NCMAD_KERNEL")) not in present:
        raise InputError(f"NCMAD_KERNEL is {kernel}, but this processor has {', '.join(present)}")
    return kernel
