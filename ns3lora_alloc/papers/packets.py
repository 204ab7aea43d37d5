"""Packets on the fallback back end, for experiments that draw their own networks."""

from typing import Any

from ns3lora_alloc.allocators.registry import find_allocator
from ns3lora_alloc.backends.fallback.simulate import simulate
from ns3lora_alloc.backends.job import Job
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.results.tally import Tally


def allocated(network: Network, allocator: str, **options: Any) -> Settings:
    """The settings that `ns3lora run` would give this network."""
    return find_allocator(allocator)(network, stream(network.seed, "allocator"), **options)


def simulated(network: Network, settings: Settings, duration_s: float) -> Tally:
    """Counts per device, without the model and the tables that a whole run adds."""
    return simulate(Job(network, lambda: settings, duration_s))
