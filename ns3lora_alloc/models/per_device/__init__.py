"""The parts of the per-device model in `models.delivery`."""
