"""Filters for round-trip times: a smoothed one, and a recent minimum. Both are compiled."""

from ncmad.protocol.transport._samples import RoundTrip, WindowedMin

__all__ = ["RoundTrip", "WindowedMin"]
