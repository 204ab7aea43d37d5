"""ADR+ of Slabicki et al., with the constants of its implementation in FLoRa 1.0."""

import numpy as np

from ns3lora_alloc.allocators.baselines import MarginDb
from ns3lora_alloc.control.policies.rule import Decisions, Requests, Rule, combined, stepped

_EVERY = 20
_POWER_RANGE_DBM = (2.0, 14.0)


def adr_plus(*, margin_db: MarginDb = 15.0) -> Rule:
    """ADR+: the mean SNR of 19 uplinks, less 15 dB, with a command after every 20th."""

    def decide(requests: Requests) -> Decisions:
        due = (requests.total >= _EVERY) | requests.adr_ack_req
        thirds = (combined(requests.snr_db, "mean") - requests.required_snr_db - margin_db) / 3
        steps = np.trunc(thirds + np.copysign(0.5, thirds))
        sf, tx_power_dbm = stepped(requests, steps * due, 3.0, _POWER_RANGE_DBM)
        return Decisions(sf, tx_power_dbm, requests.nb_trans, undecided=~due, insist=due)

    # FLoRa trims its list on reaching 20, which leaves 19.
    return Rule(decide, _EVERY - 1, keeps_repeats=True, cleared_by="nothing")
