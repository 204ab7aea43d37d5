"""For a handful of devices, where one move changes everything and a single search is easily trapped."""

from collections.abc import Callable

import numpy as np

from ns3lora_alloc.models.delivery import predict_delivery
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings

MOST_DEVICES = 10
_RESTARTS = 16
_HEAT = 2.0


def best_of_restarts(network: Network, search: Callable[[float], Settings]) -> Settings:
    """The plan that the full model likes best, of many searches that start hot."""

    def delivered(settings: Settings) -> float:
        prediction = predict_delivery(network, settings)
        packets = 1 if network.traffic == "saturated" else prediction.generated_hz
        return float(np.sum(network.priority * packets * prediction.pdr))

    return max((search(_HEAT) for _ in range(_RESTARTS)), key=delivered)
