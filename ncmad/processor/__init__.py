"""Which instructions the compiled kernels may use."""
