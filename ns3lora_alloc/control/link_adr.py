"""What a LinkADRReq costs, and what it can and cannot carry."""

from dataclasses import replace

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network

REQUEST_BYTES = 5
ANSWER_BYTES = 2
_CHANNELS_PER_MASK = 16
_POWER_STEP_DB = 2.0
_POWER_STEPS = 15


def blocks(network: Network) -> int:
    """How many LinkADRReq make one command: each carries the mask of one bank of 16 channels."""
    numbers = network.region.number_channels(network.channels_hz.tolist())
    return len({number // _CHANNELS_PER_MASK for number in numbers})


def largest_answering_payload(network: Network) -> Ints:
    """For each mode, the largest payload that leaves room for the LinkADRAns; negative where none does.

    A device that is commanded to a rate without that room can send neither. The ns-3 module's devices
    then stay silent for good.
    """
    every_size = np.arange(max(rate.max_payload_bytes for rate in network.region.data_rates) + 1)
    legal = replace(network, payload_bytes=every_size).legal_modes
    return legal.sum(axis=0) - 1 - ANSWER_BYTES * blocks(network)


def power_steps_dbm(network: Network) -> Floats:
    """The powers that an index can name, rising. Without band rules they run down from the highest."""
    if network.region.tx_powers_dbm:
        return np.sort(network.region.tx_powers_dbm)
    return network.full_power_dbm.max() - _POWER_STEP_DB * np.arange(_POWER_STEPS)[::-1]


def commanded_power_dbm(wanted_dbm: Floats, steps_dbm: Floats, full_power_dbm: Floats) -> Floats:
    """Rounded up to a step and capped at each device's maximum."""
    step = np.minimum(np.searchsorted(steps_dbm, wanted_dbm - 1e-9), len(steps_dbm) - 1)
    return np.minimum(steps_dbm[step], full_power_dbm)
