"""The EXPLoRa allocators of Bianchi, Cuomo, Garlisi and Tinnirello; `models.explora` has the equations.

All keep full power and every channel, and share out the devices of each best gateway on their own.
"""

import numpy as np

from ns3lora_alloc.allocators.baselines import MarginDb
from ns3lora_alloc.allocators.quotas import cells, fill_in_order, largest_remainder
from ns3lora_alloc.allocators.registry import register_allocator
from ns3lora_alloc.models.explora import equal_load_shares
from ns3lora_alloc.network.allocation import Allocation
from ns3lora_alloc.network.network import Network


@register_allocator("explora-at")
def explora_at(network: Network, rng: np.random.Generator, *, margin_db: MarginDb = 0.0) -> Allocation:
    """EXPLoRa-AT: the same load on every SF, the strongest devices on the fastest."""
    load = network.airtime_by_sf_s / network.period_s[:, None]
    sf = network.slowest_sf.copy()
    for cell in cells(network):
        mean_load = load[cell].mean(axis=0)
        shares = equal_load_shares(np.where(network.legal_sf[cell].any(axis=0), mean_load, np.inf))
        sf[cell] = fill_in_order(largest_remainder(shares, len(cell)), (load[cell] / mean_load) @ shares)
    return Allocation(sf=np.clip(sf, network.min_sf(margin_db), network.slowest_sf))
