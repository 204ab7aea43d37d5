"""The traffic at every gateway, and what any transmission would suffer from it and cost the others.

Arrays have the device last, the channel first where they have one, and in between the nearest gateways and
any axes of settings to try.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ns3lora_alloc.allocators.joint.levels import Array, Levels
from ns3lora_alloc.arrays import Floats, Ints, ratio
from ns3lora_alloc.models.delivery import best_gateways
from ns3lora_alloc.models.per_device.queueing import erlang_b
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.radio.airtime import BANDWIDTHS_HZ, MODE_BANDWIDTH_HZ, MODE_SF, bandwidth_index
from ns3lora_alloc.radio.receiver import bands_overlap

_HEARING = 4  # the nearest gateways, which may decode a device ...
_DISTURBED = 32  # ... and those where it interferes
_OUT_OF_RANGE_DB = 400.0
# What destroys an uplink at its nearest gateway often does so at the next too: the more often, the larger the
# share of its lane's traffic that overpowers it there. Both factors are fitted to four-gateway networks.
_COINCIDENCE = 0.7
_COINCIDENCE_PRICED = 0.7


class Quote(NamedTuple):
    """Both are (channel, settings..., device), for a transmission on that channel."""

    failure: Array  # the chance that no gateway decodes it
    price: Array  # the utility that others lose to one transmission a second ...
    occupancy_price: Array  # ... and, without the channel axis, to the demodulators that it holds


class Field:
    def __init__(self, network: Network, settings: Settings) -> None:
        """`network` includes the other operators' devices. Nobody sends until it is `place`d."""
        self._demodulators = network.receiver.demodulators
        self._modes = np.union1d(np.arange(6), settings.mode)
        self._airtime_s = np.array(
            [network.airtime_s(MODE_SF[mode], MODE_BANDWIDTH_HZ[mode]) for mode in self._modes], np.float32
        )
        mean_airtime_s = np.average(self._airtime_s, axis=1, weights=1 / network.period_s)
        self._levels = levels = Levels(network, self._modes, mean_airtime_s)
        # A window is about the sum of two airtimes, which this factor on each of them imitates.
        self._length = ((1 + self._airtime_s / mean_airtime_s[:, None]) / 2).astype(np.float32)
        hz = network.channels_hz
        self._meets = bands_overlap(hz[:, None], BANDWIDTHS_HZ[:, None, None], hz, 125_000)

        n_devices, n_channels = network.n_devices, network.n_channels
        everyone = np.arange(n_devices)
        gateway = best_gateways(network, everyone, _DISTURBED).T
        self._loss_db = np.minimum(network.path_loss_db[everyone, gateway], _OUT_OF_RANGE_DB).astype(
            np.float32
        )
        self._n_cells = levels.n_modes * levels.n_levels
        self._first_cell = np.ascontiguousarray(gateway * self._n_cells)
        self._shape = (n_channels, network.n_gateways, levels.n_modes, levels.n_levels)
        self._traffic, self._stakes = np.zeros((2, n_channels, network.n_gateways * self._n_cells))
        self._heard_erlang = np.zeros(network.n_gateways)

        self.backup_factor = np.ones(n_devices, np.float32)  # corrects the worth of its further gateways

        # What each device has put into those three, so that it can be taken out again.
        hearing = min(_HEARING, network.n_gateways)
        self._mode = np.zeros(n_devices, np.int64)
        self._power_dbm = np.zeros(n_devices, np.float32)
        self._sends_on = np.zeros((n_channels, n_devices), np.float32)
        self._own_traffic = np.zeros((n_channels, n_devices), np.float32)
        self._own_erlang = np.zeros(n_devices)
        self._own_cell = np.zeros((hearing, n_devices), np.int64)
        self._own_stake = np.zeros((n_channels, hearing, n_devices), np.float32)

    def shares(self, channel_mask: Array, bandwidth_hz: Array) -> tuple[Array, Array]:
        """(channel, row): the share of uplinks sent on each channel, and the share that is felt there."""
        sends_on = (channel_mask / channel_mask.sum(axis=1, keepdims=True)).astype(np.float32)
        felt_on = np.einsum("rc,rcd->dr", sends_on, self._meets[bandwidth_index(bandwidth_hz)])
        return sends_on.T, felt_on

    def mode_index(self, settings: Settings) -> Ints:
        return np.searchsorted(self._modes, settings.mode)

    def place(self, devices: Ints, settings: Settings, sent_hz: Floats) -> None:
        """Replace the traffic of `devices`. They have nothing at stake until the next `stake`."""
        self._add_traffic(devices, -1)
        self._add_stakes(devices, -1)
        self._own_stake[..., devices] = 0
        self._mode[devices] = mode = self.mode_index(settings)
        self._power_dbm[devices] = settings.tx_power_dbm
        self._sends_on[:, devices], felt_on = self.shares(settings.channel_mask, settings.bandwidth_hz)
        self._own_traffic[:, devices] = felt_on * sent_hz * self._length[mode, devices]
        self._own_erlang[devices] = sent_hz * self._airtime_s[mode, devices]
        self._own_cell[:, devices] = self._add_traffic(devices, 1)[: len(self._own_cell)]

    def _add_traffic(self, devices: Ints, sign: int) -> Ints:
        levels, mode, first_cell = self._levels, self._mode[devices], self._first_cell[:, devices]
        rx_dbm = self._power_dbm[devices] - self._loss_db[:, devices]
        cell = levels.cell(mode, rx_dbm)
        _scatter(self._traffic, cell + first_cell, sign * self._own_traffic[:, None, devices])
        erlang = levels.chance_heard(mode, rx_dbm) * sign * self._own_erlang[devices]
        np.add.at(self._heard_erlang, first_cell.ravel() // self._n_cells, erlang.ravel())
        return cell

    def _add_stakes(self, devices: Ints, sign: int) -> None:
        cell = self._own_cell[:, devices] + self._first_cell[: len(self._own_cell), devices]
        _scatter(self._stakes, cell, sign * self._own_stake[..., devices])

    def update_hazards(self) -> None:
        """Call after `place`, before `assess`."""
        levels = self._levels
        hazard = (_dust_free(self._traffic).reshape(-1, self._n_cells) @ levels.harm_s).reshape(self._shape)
        self._survival = np.exp(-np.minimum(hazard, 30))
        self._expected_survival = np.maximum(levels.expected(self._survival), 1e-13)
        self._hazard = -np.log(self._expected_survival).reshape(len(hazard), -1)
        offered = np.maximum(self._heard_erlang, 0)
        blocked = erlang_b(offered, self._demodulators)
        self._free = np.maximum(1 - blocked, 1e-6).astype(np.float32)
        slope = blocked * (ratio(self._demodulators or 0, offered, 0.0) - 1 + blocked)
        self._blocking_per_erlang = (slope / self._free).astype(np.float32)
        # A second gateway is worth `backup` of what it would be if its losses were independent.
        lane_hazard = hazard[:, :, np.arange(levels.n_modes), levels.weakest_heard][..., None] + 1e-9
        overpowered = np.minimum(self._hazard.reshape(self._shape) / lane_hazard, 1)
        self._backup = (1 - _COINCIDENCE * overpowered).reshape(len(hazard), -1)
        self._lane_hazard = lane_hazard.reshape(len(hazard), -1)

    def update_prices(self) -> None:
        """Call after `stake`, before `quote`."""
        levels = self._levels
        stakes = _dust_free(self._stakes).reshape(self._shape) * self._free[:, None, None]
        per_hazard = _dust_free(levels.spread(stakes) * self._survival).reshape(-1, self._n_cells)
        self._price = (per_hazard @ levels.harm_s.T).reshape(len(stakes), -1)
        at_stake = np.einsum("cgml,cgml->g", stakes, self._expected_survival)
        self._price_per_erlang = at_stake * self._blocking_per_erlang
        if len(self._loss_db) > _HEARING:
            occupancy = self._price_per_erlang[:, None, None] * levels.heard
            both = np.concatenate([self._price.reshape(self._shape), occupancy[None]], dtype=np.float32)
            self._prices_by_level = both.transpose(1, 3, 2, 0).reshape(-1, len(both) * levels.n_modes)

    def _reception(self, devices: Ints, power_dbm: Array, mode: Array) -> tuple[Array, Array, Ints]:
        """By channel and hearing gateway: the chance of being heard, then of being decoded; and the cells."""
        levels, hearing = self._levels, len(self._own_cell)
        spread = (slice(None), *(None,) * (power_dbm.ndim - 1), slice(None))
        rx_dbm = power_dbm - self._loss_db[:hearing, devices][spread]
        cell, first_cell = levels.cell(mode, rx_dbm), self._first_cell[:hearing, devices][spread]
        on_itself_s = levels.felt_s.take(self._own_cell[:, devices][spread] * self._n_cells + cell)
        hazard = self._hazard.take(first_cell + cell, axis=1)
        hazard -= self._own_traffic[:, devices][spread][:, None] * on_itself_s
        survival = np.exp(np.maximum(hazard, 0) * -self._length[mode, devices])
        survival *= self._free[first_cell // self._n_cells]
        heard = np.empty_like(survival)
        heard[:] = levels.chance_heard(mode, rx_dbm)
        backup = self._backup.take((first_cell + cell)[1:], axis=1)
        heard[:, 1:] *= np.minimum(backup * self.backup_factor[devices], 1)
        return heard, survival, cell

    def assess(self, devices: Ints) -> tuple[Array, Array]:
        """Each device's chance of losing a transmission, and how that falls with survival at each link."""
        mode = self._mode[devices]
        heard, survival, cell = self._reception(devices, self._power_dbm[devices], mode)
        missed = np.maximum(1 - heard * survival, 1e-6)
        failure = missed.prod(axis=1) * self._sends_on[:, devices]
        slope = failure[:, None] / missed * heard * self._length[mode, devices]
        further = (self._first_cell[: len(cell), devices] + cell)[1:]
        lane_hazard = self._lane_hazard.take(further // self._levels.n_levels, axis=1) + 1e-6
        slope[:, 1:] *= 1 + _COINCIDENCE_PRICED * _COINCIDENCE / (
            self._backup.take(further, axis=1) * lane_hazard
        )
        return failure.sum(axis=0), slope

    def stake(self, devices: Ints, slope: Array) -> None:
        """`slope` is from `assess`, times each device's utility per unit of success."""
        self._add_stakes(devices, -1)
        self._own_stake[..., devices] = slope
        self._add_stakes(devices, 1)

    def quote(self, devices: Ints, power_dbm: Array, mode: Array) -> Quote:
        """For settings that the devices might take in place of their own. The two arrays broadcast."""
        levels = self._levels
        heard, survival, near_cell = self._reception(devices, power_dbm, mode)
        spread = (slice(None), *(None,) * (power_dbm.ndim - 1), slice(None))
        rx_dbm, first_cell = (
            power_dbm - self._loss_db[:_HEARING, devices][spread],
            self._first_cell[:_HEARING, devices][spread],
        )
        per_erlang = levels.chance_heard(mode, rx_dbm) * self._price_per_erlang[first_cell // self._n_cells]
        on_itself_s = levels.felt_s.take(near_cell * self._n_cells + self._own_cell[:, devices][spread])
        own_stake = self._priced_stake(devices)[(slice(None), *spread)]
        price = self._price.take(near_cell + first_cell, axis=1).sum(axis=1)
        price -= (own_stake * on_itself_s).sum(axis=1)
        occupancy = per_erlang.sum(axis=0)
        if len(self._loss_db) > _HEARING:
            far = self._far_prices(devices, power_dbm, mode)
            price, occupancy = price + far[:-1], occupancy + far[-1]
        return Quote(
            (1 - heard * survival).prod(axis=1),
            np.maximum(price, 0) * self._length[mode, devices],
            occupancy * self._airtime_s[mode, devices],
        )

    def _far_prices(self, devices: Ints, power_dbm: Array, mode: Array) -> Array:
        """Summed over the gateways that are only disturbed: a row for each channel, and one for occupancy.

        A level is the same for every mode and channel, so one sparse product fetches them all.
        """
        levels = self._levels
        level = levels.level(power_dbm[..., None] - self._loss_db[_HEARING:, devices].T)
        row = (level + self._first_cell[_HEARING:, devices].T // levels.n_modes).ravel()
        picks = csr_array(
            (np.ones(len(row), np.float32), row, np.arange(0, len(row) + 1, level.shape[-1])),
            shape=(power_dbm.size, len(self._prices_by_level)),
        )
        summed = (picks @ self._prices_by_level).reshape(power_dbm.size, levels.n_modes, -1)
        return np.moveaxis(summed[np.arange(power_dbm.size).reshape(power_dbm.shape), mode], -1, 0)

    def _priced_stake(self, devices: Ints) -> Array:
        """Their own stakes as the prices hold them: at a survival that counts their own traffic."""
        first_cell = self._first_cell[: len(self._own_cell), devices]
        hazard = self._hazard.take(first_cell + self._own_cell[:, devices], axis=1)
        return self._own_stake[..., devices] * np.exp(-hazard) * self._free[first_cell // self._n_cells]


def _scatter(table: Floats, cell: Ints, amount: Array) -> None:
    """Add `amount` (row, ...) to each row of `table` at `cell` (...)."""
    index = cell + table.shape[1] * np.arange(len(table))[:, None, None]
    np.add.at(table.ravel(), index.ravel(), np.broadcast_to(amount, index.shape).astype(float).ravel())


def _dust_free(table: Array) -> Array:
    """In single precision, without the residue of adding and removing, on which arithmetic is slow."""
    single = table.astype(np.float32)
    single *= single > 1e-13
    return single
