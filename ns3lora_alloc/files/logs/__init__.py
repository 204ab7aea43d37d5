"""Network servers' uplink logs, read as a stream into compact arrays."""
