"""The registry, the public checker and one file per algorithm."""
