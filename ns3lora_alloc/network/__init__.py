"""Scenario, Network and Allocation, with the layouts and traffic that they are drawn from."""
