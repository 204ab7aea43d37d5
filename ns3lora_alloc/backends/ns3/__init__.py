"""The real ns-3 lorawan module, reached through cppyy."""
