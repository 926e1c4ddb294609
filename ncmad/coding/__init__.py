"""The precode, the LT encoder and the decoders, on compiled kernels."""
