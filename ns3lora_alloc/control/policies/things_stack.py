"""The Things Stack 3's ADR."""

import numpy as np

from ns3lora_alloc.allocators.baselines import MarginDb
from ns3lora_alloc.control.policies.rule import Decisions, Requests, Rule, combined, nb_trans_for_loss

_HISTORY = 20
_RATE_STEP_DB = 2.5
_SAFETY_DB = 2.5  # while the history is short
_POWER_STEP_DB = 2.0


def adr_tts(*, margin_db: MarginDb = 15.0) -> Rule:
    """The Things Stack's ADR: the best SNR of 20 uplinks, less 15 dB; repeats when frames go missing."""

    def decide(requests: Requests) -> Decisions:
        lowest_dbm, highest_dbm = requests.power_range_dbm
        short = requests.entries < _HISTORY
        headroom_db = combined(requests.snr_db, "max") - requests.required_snr_db - margin_db
        headroom_db -= _SAFETY_DB * short
        faster = np.clip(headroom_db // _RATE_STEP_DB, 0, requests.faster_rates).astype(np.int64)
        headroom_db -= _RATE_STEP_DB * faster
        # A faster rate starts again from the top power, and no headroom is credited for that.
        from_dbm = np.where(faster > 0, highest_dbm, requests.tx_power_dbm)
        to_dbm = np.clip(from_dbm - _POWER_STEP_DB * (headroom_db // _POWER_STEP_DB), lowest_dbm, highest_dbm)
        slight_rise = short & (to_dbm > from_dbm) & (to_dbm - from_dbm <= _SAFETY_DB)
        by_loss = nb_trans_for_loss(requests.nb_trans, requests.frames_missing / requests.frames_spanned)
        return Decisions(
            requests.sf - faster,
            np.where(slight_rise, from_dbm, to_dbm),
            np.where(requests.entries >= _HISTORY // 2, by_loss, requests.nb_trans),
        )

    return Rule(decide, _HISTORY, keeps_repeats=True, cleared_by="acknowledgement")
