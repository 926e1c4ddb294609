"""The source's state machine, and the stream that it makes of its entries."""
