"""The grid of modes and received powers on which the search sees the air, and how its cells interfere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.models.per_device.collisions import vulnerable_window_s
from ns3lora_alloc.models.per_device.fading import chance_above, fading_spread_db
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.radio.units import db_to_linear

Array = NDArray[Any]  # single precision where it is large

_STEP_DB = 1.0
_RANGE_DB = 80.0  # above the lowest sensitivity; stronger signals share the top level
_ACCUMULATION = 0.05  # how much of an interferer too weak to destroy alone counts, since several add up
_MARGINS_DB = np.arange(-60, 60, 0.05)


class Levels:
    """A cell is a mode and a level, numbered mode * n_levels + level. Level 0 is too weak to matter.

    Fading and the error of the link estimates both blur a device's level, and count alike.
    """

    def __init__(self, network: Network, modes: Ints, airtime_s: Array) -> None:
        """`airtime_s` is the mean for each of the `modes`."""
        receiver = network.receiver
        self._airtime_s = airtime_s
        self._sensitivity_dbm = receiver.sensitivity_dbm[modes].astype(np.float32)
        spread_db = np.hypot(fading_spread_db(network), network.link_error_db)
        lowest_dbm = self._sensitivity_dbm.min()
        strongest_dbm = np.max(network.full_power_dbm - network.best_path_loss_db) + spread_db
        top_dbm = np.clip(strongest_dbm, self._sensitivity_dbm.max(), lowest_dbm + _RANGE_DB)
        self._dbm = np.arange(np.floor(lowest_dbm - 10 - 1.5 * spread_db), top_dbm + 2, _STEP_DB)
        self.n_levels, self.n_modes = len(self._dbm), len(modes)
        self._chance = _blurred_chance(network) if spread_db else None

        # (mode, level): the share of a level that lies above sensitivity.
        self._audible = ((self._dbm - self._sensitivity_dbm[:, None]) / _STEP_DB + 0.5).clip(0, 1)
        self.weakest_heard = np.argmax(self._audible > 0, axis=1)
        self._blur = None
        self.heard = self._audible
        harm_s = self._windows_s(network, modes)
        felt_s = harm_s
        if spread_db:
            above = self._chance_above(self._dbm[:, None] - (self._dbm[1:] - _STEP_DB / 2))
            self._blur = -np.diff(above, prepend=1.0, append=0.0, axis=1).astype(np.float32)
            self.heard = np.maximum(self._audible @ self._blur.T, 1e-9)
            harm_s = np.einsum("lk,mknj->mlnj", self._blur, harm_s, optimize=True)
            felt_s = (harm_s * self._audible) @ self._blur.T / self.heard
        harm_s[:, 0] = felt_s[:, 0] = 0
        self._audible, self.heard = self._audible.astype(np.float32), self.heard.astype(np.float32)
        n_cells = self.n_modes * self.n_levels
        # Both are (interferer's cell, victim's cell). The victim's is after blurring in the first, before in
        # the second.
        self.harm_s, self.felt_s = (
            np.where(table < 1e-12, 0, table).reshape(n_cells, n_cells).astype(np.float32)
            for table in (harm_s, felt_s)
        )

    def _windows_s(self, network: Network, modes: Ints) -> Floats:
        """(interferer's mode, its level, victim's mode, its level): the vulnerable window."""
        receiver = network.receiver
        apart_db = np.arange(1 - self.n_levels, self.n_levels) * _STEP_DB
        # Two rounded levels differ from the true difference by up to a step, most often by little.
        rounding_db, weight = np.array([-0.55, -0.17, 0.17, 0.55]) * _STEP_DB, np.full(4, 0.25)
        threshold_db = receiver.threshold_db[np.ix_(modes, modes)].T
        excess_db = (threshold_db[..., None] + apart_db)[..., None] + rounding_db
        other_s, wanted_s = self._airtime_s[:, None, None, None], self._airtime_s[:, None, None]
        window_s = vulnerable_window_s(receiver, wanted_s, other_s, excess_db)
        if receiver.combine != "strongest":
            near_miss_s = (wanted_s + other_s - window_s) * db_to_linear(np.minimum(excess_db, 0))
            window_s = window_s + _ACCUMULATION * near_miss_s
        level = np.arange(self.n_levels)
        return (
            (window_s @ weight)[:, :, level[:, None] - level + self.n_levels - 1].transpose(0, 2, 1, 3).copy()
        )

    def level(self, rx_dbm: Array) -> Ints:
        level = ((rx_dbm - np.float32(self._dbm[0])) / _STEP_DB + 0.5).clip(0, self.n_levels - 1)
        return level.astype(np.int64)

    def cell(self, mode: Array, rx_dbm: Array) -> Ints:
        return mode * self.n_levels + self.level(rx_dbm)

    def chance_heard(self, mode: Array, rx_dbm: Array) -> Array:
        return self._chance_above(rx_dbm - self._sensitivity_dbm[mode])

    def _chance_above(self, margin_db: Array) -> Array:
        """The chance that a packet expected `margin_db` over a level arrives above it."""
        if self._chance is None:
            return margin_db >= 0
        place = (margin_db - _MARGINS_DB[0]) / (_MARGINS_DB[1] - _MARGINS_DB[0]) + 0.5
        return self._chance[place.clip(0, len(_MARGINS_DB) - 1).astype(np.int64)]

    def expected(self, survival: Array) -> Array:
        """From survival by blurred level (..., mode, level) to its mean by expected level, if heard."""
        if self._blur is None:
            return survival
        heard_and_spared = (survival * self._audible).reshape(-1, self.n_levels) @ self._blur.T
        return heard_and_spared.reshape(survival.shape) / self.heard

    def spread(self, stake: Array) -> Array:
        """The transpose of `expected`: what is at stake at each blurred level."""
        if self._blur is None:
            return stake
        return ((stake / self.heard).reshape(-1, self.n_levels) @ self._blur).reshape(
            stake.shape
        ) * self._audible


def _blurred_chance(network: Network) -> Array:
    chance = chance_above(network, _MARGINS_DB)
    if network.link_error_db:
        steps = network.link_error_db / (_MARGINS_DB[1] - _MARGINS_DB[0])
        chance = gaussian_filter1d(chance, steps, mode="nearest")
    return np.where(chance < 1e-7, 0, chance).astype(np.float32)
