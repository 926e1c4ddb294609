"""What follows a daemon: logs, metrics, records and traces."""
