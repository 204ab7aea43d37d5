"""Fading as the model needs it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.radio.units import db_to_linear

RAYLEIGH_SPREAD_DB = 5.57  # the standard deviation of an exponential power gain, in dB


def chance_above(network: Network, margin_db: ArrayLike) -> Floats:
    """The chance that a packet whose mean power is `margin_db` over a level arrives at or above it."""
    margin = np.asarray(margin_db, float)
    if network.fading == "rayleigh":
        return np.exp(-db_to_linear(-np.maximum(margin, -30.0)))
    if network.fading == "lognormal" and network.fading_db > 0:
        return ndtr(margin / network.fading_db)
    return (margin >= 0).astype(float)


def fading_spread_db(network: Network) -> float:
    return {"none": 0.0, "rayleigh": RAYLEIGH_SPREAD_DB, "lognormal": network.fading_db}[network.fading]


def fading_matrix(network: Network, levels_dbm: Floats) -> Floats:
    """(mean level, faded level): the chance of each, on an even grid whose ends take the tails."""
    above = chance_above(network, levels_dbm[:, None] - (levels_dbm[1:] + levels_dbm[:-1]) / 2)
    return -np.diff(above, prepend=1.0, append=0.0, axis=1)
