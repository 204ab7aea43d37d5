"""What uplinks are exposed to, for searches that tabulate interference by received power."""

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.models.per_device.collisions import vulnerable_window_s
from ns3lora_alloc.models.per_device.fading import chance_above, fading_spread_db
from ns3lora_alloc.models.per_device.queueing import device_sent_share
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.pacing import generated_hz
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.radio.receiver import bands_overlap

_STEP_DB = 0.5
_FADES_DB = np.arange(-40, 40 + _STEP_DB, _STEP_DB)


class Levels:
    """Received powers as whole numbers. Level 0 takes all that is too weak to matter."""

    def __init__(self, network: Network) -> None:
        weakest_dbm = network.receiver.sensitivity_dbm.min()
        strongest_dbm = np.max(network.full_power_dbm - network.best_path_loss_db)
        depth_db = np.clip(network.receiver.threshold_db.max(), 0, 30) + 3 * fading_spread_db(network)
        self._low_dbm = weakest_dbm - depth_db - 2 * _STEP_DB
        self.count = int(np.clip(strongest_dbm - self._low_dbm, 1, 130) / _STEP_DB) + 2

    def of(self, rx_dbm: Floats) -> Ints:
        place = (rx_dbm - self._low_dbm) / _STEP_DB + 0.5
        return np.minimum(np.maximum(place, 0), self.count - 1).astype(np.int64)


def fatal_windows_s(network: Network, airtime_s: Floats, n_levels: int) -> Floats:
    """(wanted mode, other mode, other's level - wanted level + n_levels - 1), from each mode's airtime.

    The span of start times in which one uplink destroys another, averaged over the fading of both.
    """
    edges_db = (_FADES_DB[1:] + _FADES_DB[:-1]) / 2
    fade = -np.diff(chance_above(network, -edges_db), prepend=1.0, append=0.0)
    fade_difference = np.correlate(fade, fade, "full")
    reach = n_levels - 1 + len(fade_difference) // 2
    # A window can jump within one level, so each is sampled twice.
    gap_db = (np.arange(-reach, reach + 1) + np.array([[-0.25], [0.25]])) * _STEP_DB
    n_modes = len(airtime_s)
    windows_s = np.zeros((n_modes, n_modes, 2 * n_levels - 1))
    for wanted, other in np.argwhere(np.isfinite(network.receiver.threshold_db[:n_modes, :n_modes])):
        excess_db = gap_db + network.receiver.threshold_db[wanted, other]
        unfaded_s = vulnerable_window_s(network.receiver, airtime_s[wanted], airtime_s[other], excess_db)
        windows_s[wanted, other] = np.convolve(unfaded_s.mean(axis=0), fade_difference, "valid")
    return windows_s


def sent_hz(network: Network, settings: Settings) -> Floats:
    """The uplinks a second that each device gets on the air."""
    airtime_s = network.airtime_s(settings.sf, settings.bandwidth_hz)
    share = device_sent_share(network, airtime_s, settings.channel_mask, settings.duty_cycle_cap)
    return generated_hz(network, settings) * share


def share_met(network: Network, settings: Settings, channels_hz: Ints, bandwidth_hz: int) -> Floats:
    """(device, channel): the share of its uplinks that a signal this wide on that channel can meet."""
    share = settings.channel_mask / settings.channel_mask.sum(axis=1, keepdims=True)
    met = np.zeros((network.n_devices, len(channels_hz)))
    for width_hz in np.unique(settings.bandwidth_hz):
        rows = settings.bandwidth_hz == width_hz
        overlaps = bands_overlap(network.channels_hz[:, None], width_hz, channels_hz, bandwidth_hz)
        met[rows] = share[rows] @ overlaps
    return met
