"""A scenario's [ns3] table."""

from typing import Literal

from ns3lora_alloc.network.section import Section


class Ns3Options(Section):
    channel: Literal["split", "stock"] = "split"
