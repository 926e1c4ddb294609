"""The sink's disk."""
