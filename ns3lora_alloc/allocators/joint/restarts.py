"""For a handful of devices, where one move changes everything and a single search is easily trapped."""

from collections.abc import Callable

import numpy as np

from ns3lora_alloc.allocators.joint.fleet import Fleet
from ns3lora_alloc.allocators.joint.search import Search
from ns3lora_alloc.arrays import Ints
from ns3lora_alloc.models.delivery import predict_delivery
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings

MOST_DEVICES = 10
_HOT_STARTS = 8
_RANDOM_STARTS = 48
_HEAT = 2.0
_POLISHED = 3  # of the restarts
_OFFERS_TRIED = 4


def best_of_restarts(network: Network, movable: Ints, new_search: Callable[[], Search]) -> Settings:
    """Searches start hot, or from random settings. The full model judges them, and polishes the best."""

    def delivered(fleet: Fleet) -> float:
        prediction = predict_delivery(network, fleet.settings)
        packets = 1 if network.traffic == "saturated" else prediction.generated_hz
        return float(np.sum(network.priority * packets * prediction.pdr))

    fleets = [new_search().run(movable, _HEAT) for _ in range(_HOT_STARTS)]
    fleets += [new_search().quench(movable) for _ in range(_RANDOM_STARTS)]
    by_score = {delivered(fleet): fleet for fleet in fleets}
    best = [by_score[score] for score in sorted(by_score)[-_POLISHED:]]
    return max(best, key=lambda fleet: _polish(fleet, movable, delivered)).settings


def _polish(fleet: Fleet, movable: Ints, score: Callable[[Fleet], float]) -> float:
    """Each device tries its best few offers, and keeps one that raises the score, which is returned."""
    best = score(fleet)
    for device in movable[:, None]:
        worth, _, sent_hz = fleet.offers(device)
        kept = fleet.option[device]
        for option in np.argsort(-worth, axis=0)[: min(_OFFERS_TRIED + 1, np.isfinite(worth).sum())]:
            if option != kept:
                fleet.move(device, option, sent_hz[option, 0])
                best, kept = max((best, kept), (score(fleet), option), key=lambda pair: pair[0])
        fleet.move(device, kept, sent_hz[kept, 0])
        fleet.reassess(fleet.everyone)
    return best
