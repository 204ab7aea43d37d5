"""Physics and rules: airtime, regions, propagation, receivers and energy."""
