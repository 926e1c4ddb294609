"""Traces: the outcome of every slot, as a prototype logs it or a spreadsheet saves it."""

from ncmad.channel.trace.file import load_trace, parse_trace, trace_heading, trace_rows, trace_text
from ncmad.channel.trace.model import Trace

__all__ = ["Trace", "load_trace", "parse_trace", "trace_heading", "trace_rows", "trace_text"]
