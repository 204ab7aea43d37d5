"""Several gateways as several cells: each device belongs to the gateway that hears it best."""

import numpy as np

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.network.network import Network


def full_power_rx_dbm(network: Network) -> Floats:
    """The mean power that each device's best gateway receives at most."""
    return network.full_power_dbm - network.best_path_loss_db


def depth_in_cell(network: Network) -> Floats:
    """The share of its cell's reachable devices that are stronger than each device, between 0 and 1.

    In a uniform disc this is the share of the area that lies nearer the gateway. Out of range it is 1.
    """
    heard = np.flatnonzero(network.reachable)
    heard = heard[np.lexsort((-full_power_rx_dbm(network)[heard], network.best_gateway[heard]))]
    cell = network.best_gateway[heard]
    size = np.bincount(cell)
    depth = np.ones(network.n_devices)
    depth[heard] = (np.arange(len(heard)) - (np.cumsum(size) - size)[cell] + 0.5) / size[cell]
    return depth
