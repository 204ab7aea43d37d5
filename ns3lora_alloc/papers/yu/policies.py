"""The paper's two environments and four policies."""

from functools import cache

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.models import yu
from ns3lora_alloc.radio.airtime import BANDWIDTHS_HZ

CELLS = {"urban": yu.URBAN, "rural": yu.RURAL}
NARROW, ADAPTIVE = "125 kHz", "adaptive"


@cache
def policies(cell: yu.Cell) -> dict[str, Floats]:
    """The shares of the three fixed bandwidths, and those that are best for this cell."""
    fixed = {f"{hz // 1000} kHz": yu.fixed_shares(hz) for hz in BANDWIDTHS_HZ}
    return fixed | {ADAPTIVE: yu.optimal_shares(cell)}
