"""A scenario's [controller] table."""

from ns3lora_alloc.network.section import Section


class ControlOptions(Section):
    """How the network server learns links and commands devices with `apply = "air"`."""
