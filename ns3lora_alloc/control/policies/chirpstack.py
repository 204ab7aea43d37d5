"""ChirpStack 4's default ADR."""

import numpy as np

from ns3lora_alloc.allocators.baselines import MarginDb
from ns3lora_alloc.control.policies.rule import (
    Decisions,
    Requests,
    Rule,
    combined,
    nb_trans_for_loss,
    stepped,
)

_HISTORY = 20


def adr_chirpstack(*, margin_db: MarginDb = 10.0) -> Rule:
    """ChirpStack's ADR: the best SNR of 20 uplinks, less 10 dB; repeats when frames go missing."""

    def decide(requests: Requests) -> Decisions:
        full = requests.entries == _HISTORY
        steps = np.trunc((combined(requests.snr_db, "max") - requests.required_snr_db - margin_db) / 3)
        steps = np.where(full, steps, np.maximum(steps, 0))
        loss = np.where(full, requests.frames_missing / _HISTORY, 0.0)
        sf, tx_power_dbm = stepped(requests, steps, 2.0, requests.power_range_dbm)
        return Decisions(sf, tx_power_dbm, nb_trans_for_loss(requests.nb_trans, loss))

    return Rule(decide, _HISTORY)
