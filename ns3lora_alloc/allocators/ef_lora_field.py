"""Interference as EF-LoRa's search sees it: tabulated by received power, so that no move sums over peers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.models.per_device.collisions import vulnerable_window_s
from ns3lora_alloc.models.per_device.fading import chance_above, fading_spread_db
from ns3lora_alloc.network.network import Network

_STEP_DB = 0.5
_FADES_DB = np.arange(-40, 40 + _STEP_DB, _STEP_DB)


class Levels:
    """Received powers as whole numbers. Level 0 takes all that is too weak to matter."""

    def __init__(self, network: Network) -> None:
        weakest_dbm = network.receiver.sensitivity_dbm[:6].min()
        strongest_dbm = np.max(network.full_power_dbm - network.best_path_loss_db)
        depth_db = np.clip(network.receiver.threshold_db[:6, :6].max(), 0, 30) + 3 * fading_spread_db(network)
        self._low_dbm = weakest_dbm - depth_db - 2 * _STEP_DB
        self.count = int(np.clip(strongest_dbm - self._low_dbm, 1, 130) / _STEP_DB) + 2

    def of(self, rx_dbm: Floats) -> Ints:
        place = (rx_dbm - self._low_dbm) / _STEP_DB + 0.5
        return np.minimum(np.maximum(place, 0), self.count - 1).astype(np.int64)


def fatal_windows_s(network: Network, airtime_s: Floats, n_levels: int) -> Floats:
    """(wanted SF, other SF, other's level - wanted level + n_levels - 1), for the six airtimes given.

    The span of start times in which one uplink destroys another, averaged over the fading of both.
    """
    edges_db = (_FADES_DB[1:] + _FADES_DB[:-1]) / 2
    fade = -np.diff(chance_above(network, -edges_db), prepend=1.0, append=0.0)
    fade_difference = np.correlate(fade, fade, "full")
    reach = n_levels - 1 + len(fade_difference) // 2
    # A window can jump within one level, so each is sampled twice.
    gap_db = (np.arange(-reach, reach + 1) + np.array([[-0.25], [0.25]])) * _STEP_DB
    windows_s = np.zeros((6, 6, 2 * n_levels - 1))
    for wanted, other in np.argwhere(np.isfinite(network.receiver.threshold_db[:6, :6])):
        excess_db = gap_db + network.receiver.threshold_db[wanted, other]
        unfaded_s = vulnerable_window_s(network.receiver, airtime_s[wanted], airtime_s[other], excess_db)
        windows_s[wanted, other] = np.convolve(unfaded_s.mean(axis=0), fade_difference, "valid")
    return windows_s


class Field:
    """`values[channel, sf, gateway, level]`: the summed effect of all sources on a signal placed there.

    A source of weight w adds w x `kernel[sf, source's sf, source's level - level + n_levels - 1]`.
    """

    def __init__(self, kernel: Floats, n_channels: int, n_gateways: int) -> None:
        self._n_levels = (kernel.shape[2] + 1) // 2
        self._kernel = kernel
        # (sf, source's sf, source's level, level)
        self._rows = sliding_window_view(kernel[..., ::-1].copy(), self._n_levels, axis=2)[:, :, ::-1]
        self._touches = [np.flatnonzero(column) for column in kernel.any(axis=2).T]
        self.values = np.zeros((n_channels, 6, n_gateways, self._n_levels))

    def fill(self, channel: Ints, sf: Ints, gateway: Ints, level: Ints, weight: Floats) -> None:
        """Replace all sources. The arguments broadcast, and `sf` counts from 0."""
        sources = np.zeros(self.values.shape)
        np.add.at(sources, (channel, sf, gateway, level), weight * (level > 0))
        self.values[:] = 0
        for source in np.unique(sf):
            flat = sources[:, source].reshape(-1, self._n_levels)
            for target in self._touches[source]:
                summed = flat @ np.ascontiguousarray(self._rows[target, source])
                self.values[:, target] += summed.reshape(sources[:, source].shape)

    def add(self, channel: int, sf: int, gateway: Ints, level: Ints, weight: Floats) -> None:
        """One source, with a level and a weight for each of the gateways. A negative weight removes it."""
        heard = level > 0
        targets = self._touches[sf][:, None]
        effect = self._rows[targets, sf, level[heard]] * weight[heard, None]
        self.values[channel][targets, gateway[heard]] += effect

    def effect(self, sf: Ints | slice, level: Ints, source_sf: Ints | int, source_level: Ints) -> Floats:
        """What a source of weight 1 adds."""
        return self._kernel[sf, source_sf, source_level - level + self._n_levels - 1] * (source_level > 0)
