"""Every instruction set as a test parameter. `pytest -rs` lists those that were skipped."""

import pytest

from ncmad.processor._sets import KERNELS, kernels

EVERY_KERNEL = [
    pytest.param(
        name,
        marks=pytest.mark.skipif(name not in kernels(), reason=f"this processor has no {name}"),
    )
    for name in KERNELS
]
