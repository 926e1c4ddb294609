"""A simulated waveform, and the receiver that decodes packets and their XORs from it."""
