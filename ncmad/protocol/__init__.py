"""The wire format and the source, phy and sink state machines. No I/O and no clock."""
