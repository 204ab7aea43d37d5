"""Random numbers that belong to a transmission, so that simulating it again draws the same ones."""

import numpy as np
from scipy.special import ndtri

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.radio.units import linear_to_db

# The constants of SplitMix64, whose nth output is a hash of n.
_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))


class Luck:
    def __init__(self, seed: int, purpose: str, columns: int = 1) -> None:
        self._salts = stream(seed, purpose).integers(2**64, size=columns, dtype=np.uint64)

    def uniform(self, key: Ints, column: Ints | int = 0) -> Floats:
        """Strictly between 0 and 1. `key` and `column` broadcast."""
        bits = key.view(np.uint64) * _STEP + self._salts[column]
        for shift, factor in _MIXERS:
            bits ^= bits >> shift
            bits *= factor
        return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


class FadedLinks:
    """The gain between a device and a gateway during one transmission."""

    def __init__(self, network: Network, purpose: str) -> None:
        self._network = network
        self._luck = Luck(network.seed, purpose, network.n_gateways)

    def gain_db(self, key: Ints, device: Ints, gateway: Ints) -> Floats:
        """The arguments broadcast."""
        network = self._network
        gain_db = -network.path_loss_db[device, gateway]
        if network.fading == "rayleigh":
            gain_db += linear_to_db(-np.log(self._luck.uniform(key, gateway)))
        elif network.fading == "lognormal":
            gain_db += network.fading_db * ndtri(self._luck.uniform(key, gateway))
        return gain_db
