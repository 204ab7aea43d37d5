"""A policy as the controller runs it: a history to keep, and a decision for many devices at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ns3lora_alloc.arrays import Bools, Floats, Ints, Texts
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.radio.airtime import REQUIRED_SNR_DB

Statistic = Literal["mean", "max", "min"]
FASTEST_SF = 7
MAX_NB_TRANS = 3


@dataclass(frozen=True, eq=False)
class Requests:
    """A row for each device that has just been heard."""

    network: Network  # without links
    device: Ints
    sf: Ints
    bandwidth_hz: Ints
    tx_power_dbm: Floats
    nb_trans: Ints
    adr_ack_req: Bools
    entries: Ints  # in the history
    total: Ints  # uplinks since the count was last restarted
    snr_db: Floats  # (n, history): oldest first, with NaN before the first entry
    frames: Floats  # likewise, their frame counters
    memory: Texts  # a user's policy keeps a dict here
    power_range_dbm: tuple[float, float]  # the region's

    @property
    def required_snr_db(self) -> Floats:
        return REQUIRED_SNR_DB[self.sf - FASTEST_SF]

    @property
    def faster_rates(self) -> Ints:
        """How many steps of data rate are left. ADR leaves the wide rates alone."""
        return np.where(self.bandwidth_hz == 125_000, self.sf - FASTEST_SF, 0)

    @property
    def frames_spanned(self) -> Floats:
        return self.frames[:, -1] - np.fmin.reduce(self.frames, axis=1) + 1

    @property
    def frames_missing(self) -> Floats:
        return self.frames_spanned - 1 - (self.frames[:, 1:] > self.frames[:, :-1]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Decisions:
    """What each device should use. The controller rounds the power up to a step and caps it."""

    sf: Ints
    tx_power_dbm: Floats
    nb_trans: Ints
    undecided: Bools | None = None  # it is too early to say what these should use
    insist: Bools | None = None  # send these even if nothing changes, and restart their count
    channel_mask: Bools | None = None  # (n, n_channels); None or an empty row: as they are
    channels_follow: bool = False  # the mask is sent along with other changes, and is no change itself


@dataclass(frozen=True)
class Rule:
    decide: Callable[[Requests], Decisions]
    history: int
    gateways: Statistic = "max"  # how the copies of an uplink become one SNR
    keeps_repeats: bool = False
    cleared_by: Literal["nothing", "change", "acknowledgement"] = "change"


def combined(values: Floats, statistic: Statistic) -> Floats:
    """Along each row, without its NaN."""
    if statistic == "mean":
        present = ~np.isnan(values)
        return np.where(present, values, 0.0).sum(axis=1) / present.sum(axis=1)
    return (np.fmax if statistic == "max" else np.fmin).reduce(values, axis=1)


def stepped(
    requests: Requests, steps: Floats, step_db: float, range_dbm: tuple[float, float]
) -> tuple[Ints, Floats]:
    """Positive steps raise the data rate and then lower the power. Negative steps raise the power."""
    faster = np.clip(steps, 0, requests.faster_rates).astype(np.int64)
    now_dbm = requests.tx_power_dbm
    lowest_dbm, highest_dbm = np.minimum(range_dbm[0], now_dbm), np.maximum(range_dbm[1], now_dbm)
    return requests.sf - faster, np.clip(now_dbm - step_db * (steps - faster), lowest_dbm, highest_dbm)


def nb_trans_for_loss(nb_trans: Ints, loss: Floats) -> Ints:
    """One fewer under 5% loss, the same under 10%, one more under 30%, and otherwise three."""
    change = np.array([-1, 0, 1, MAX_NB_TRANS])[np.searchsorted([0.05, 0.10, 0.30], loss, side="right")]
    return np.clip(np.minimum(nb_trans, MAX_NB_TRANS) + change, 1, MAX_NB_TRANS)
