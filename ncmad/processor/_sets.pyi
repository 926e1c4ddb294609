KERNELS: tuple[str, ...]

def kernels() -> list[str]:
    """Those of `KERNELS` that this processor can run, fastest first."""
