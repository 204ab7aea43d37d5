"""The ns-3 lorawan module's AdrComponent."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ns3lora_alloc.arrays import Bools
from ns3lora_alloc.control.policies.rule import Decisions, Requests, Rule, Statistic, combined, stepped
from ns3lora_alloc.network.network import Network

_POWER_RANGE_DBM = (2.0, 14.0)
_CHANNELS = 3


def adr_ns3(
    *,
    history: Annotated[int, Field(ge=1, le=100)] = 4,
    packets: Statistic = "mean",
    gateways: Statistic = "mean",
) -> Rule:
    """The ns-3 lorawan module's ADR: the mean SNR of 4 uplinks, with no margin.

    The defaults are those of lorawan 0.3.2. For 0.3.5 they are 20, "max" and "max".
    """

    def decide(requests: Requests) -> Decisions:
        steps = np.floor((combined(requests.snr_db, packets) - requests.required_snr_db) / 3)
        ready = requests.entries == history
        sf, tx_power_dbm = stepped(requests, steps * ready, 2.0, _POWER_RANGE_DBM)
        mask = _first_channels(requests.network, requests.network.channels_for(requests.bandwidth_hz))
        moves = (sf != requests.sf) | (tx_power_dbm != requests.tx_power_dbm)
        nb_trans = np.where(moves, 1, requests.nb_trans)
        return Decisions(
            sf, tx_power_dbm, nb_trans, undecided=~ready, channel_mask=mask, channels_follow=True
        )

    return Rule(decide, history, gateways, cleared_by="nothing")


def _first_channels(network: Network, usable: Bools) -> Bools:
    """The module always enables channels 0 to 2 alone. A network that has none of them keeps its own."""
    first = usable & (np.array(network.region.number_channels(network.channels_hz.tolist())) < _CHANNELS)
    return np.where(first.any(axis=1, keepdims=True), first, usable)
