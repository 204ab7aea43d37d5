"""A scenario's [controller] table."""

from typing import Annotated

from pydantic import Field

from ns3lora_alloc.network.section import Section


class ControlOptions(Section):
    """How the network server learns links and reruns an allocator with `apply = "air"`."""

    review_s: Annotated[float, Field(ge=1)] | None = None  # None: from the devices' periods
    history: int = Field(64, ge=1, le=10_000)
    hysteresis_db: float = Field(2.0, ge=0, le=60)
    min_gain: float = Field(0.003, ge=0, le=1)
    observe_traffic: bool = False  # learn periods and payloads from uplinks, not from the scenario
