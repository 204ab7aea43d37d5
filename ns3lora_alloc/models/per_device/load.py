"""The traffic that a Network with given Settings puts on the air."""

from dataclasses import dataclass

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.radio.airtime import BANDWIDTHS_HZ, bandwidth_index
from ns3lora_alloc.radio.receiver import bands_overlap


@dataclass(frozen=True, eq=False)
class Load:
    """A lane is a set of channels that all meet the same traffic, so the model solves it once."""

    network: Network
    mode: Ints
    tx_power_dbm: Floats
    airtime_s: Floats
    sent_hz: Floats
    plan: Ints  # devices with one plan have the same channels and bandwidth
    sends_on: Floats  # (plan, lane): the share of its uplinks that it sends there
    disturbs: Floats  # (plan, lane): the share of its uplinks that a signal there can meet

    @classmethod
    def of(cls, network: Network, settings: Settings, sent_hz: Floats) -> "Load":
        masks, channel_set = settings.channel_sets()
        n_widths = len(BANDWIDTHS_HZ)
        plans, plan = np.unique(
            channel_set * n_widths + bandwidth_index(settings.bandwidth_hz), return_inverse=True
        )
        # A slot is a channel used at one bandwidth.
        share = np.zeros((len(plans), n_widths, network.n_channels))
        share[np.arange(len(plans)), plans % n_widths] = (masks / masks.sum(axis=1, keepdims=True))[
            plans // n_widths
        ]
        width, channel = np.nonzero(share.any(axis=0))
        share = share[:, width, channel]
        hz, width_hz = network.channels_hz[channel], BANDWIDTHS_HZ[width]
        meets = share @ bands_overlap(hz[:, None], width_hz[:, None], hz, width_hz)
        disturbs, lane = np.unique(meets.round(12), axis=1, return_inverse=True)
        sends_on = share @ (lane.reshape(-1, 1) == np.arange(disturbs.shape[1]))
        airtime_s = network.airtime_s(settings.sf, settings.bandwidth_hz)
        return cls(
            network, settings.mode, settings.tx_power_dbm, airtime_s, sent_hz, plan, sends_on, disturbs
        )

    def rx_dbm(self, devices: Ints, gateways: Ints | int) -> Floats:
        """Mean received power; the two index arrays broadcast."""
        return self.tx_power_dbm[devices] - self.network.path_loss_db[devices, gateways]

    def sensitivity_dbm(self, devices: Ints) -> Floats:
        return self.network.receiver.sensitivity_dbm[self.mode[devices]]
