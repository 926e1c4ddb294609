"""The sink's state machine: streams, generations, and the slots that they get."""
