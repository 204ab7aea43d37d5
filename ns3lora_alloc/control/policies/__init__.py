"""ADR policies, which decide for one device at a time from its own recent uplinks."""
