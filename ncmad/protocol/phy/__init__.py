"""The phy's state machine, and its slots."""
