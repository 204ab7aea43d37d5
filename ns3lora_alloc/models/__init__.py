"""Analytic models, one file each."""
