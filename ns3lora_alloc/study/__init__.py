"""Runs, comparisons and sweeps: where the other layers are joined."""
