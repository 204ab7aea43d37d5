"""The network server's logic: link estimates, the controller and ADR policies."""
