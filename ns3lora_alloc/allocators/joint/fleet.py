"""Every device's settings during the search, and what each of its options is worth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ns3lora_alloc.allocators.joint.choices import Choices, transmission_j, transmissions_hz
from ns3lora_alloc.allocators.joint.field import Field, Quote
from ns3lora_alloc.allocators.joint.levels import Array
from ns3lora_alloc.allocators.joint.objectives import Objective
from ns3lora_alloc.arrays import Floats, Ints, ratio
from ns3lora_alloc.models.delivery import predict_delivery
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.pacing import SATURATED_JITTER
from ns3lora_alloc.network.settings import Settings

STANDING = -1  # the option of keeping the settings that a device started with
_SHRINK = 0.02
# Losses on the edge of sensitivity count this much more, so that a device goes there only if it pays.
_EDGE_PENALTY = 1.1
_MODES = np.arange(6)[:, None]


class Offers(NamedTuple):
    """Each is (option, device)."""

    worth: Array  # the device's utility less the harm; -inf where the option is not allowed
    harm: Array
    sent_hz: Array


class Fleet:
    def __init__(self, network: Network, objective: Objective, choices: Choices, option: Ints) -> None:
        self._network, self._objective, self._choices = network, objective, choices
        self.option = option
        self.everyone = np.arange(network.n_devices)
        self.settings = self._settings_of(self.everyone, option)
        on_air, all_settings = network.with_foreign(self.settings)
        self._field = Field(on_air, all_settings)
        sent_hz = transmissions_hz(on_air, all_settings)
        self._field.place(np.arange(on_air.n_devices), all_settings, sent_hz)
        self._field.update_hazards()
        self.sent_hz = sent_hz[self.everyone]
        self._energy_j = transmission_j(network, self.settings)
        self._standing_hz = transmissions_hz(network, choices.start)
        self._standing_j = transmission_j(network, choices.start)
        self.figure = np.zeros(network.n_devices)
        self.reassess(self.everyone)

    def _settings_of(self, devices: Ints, option: Ints) -> Settings:
        settings = self._choices.settings(devices, np.maximum(option, 0))
        settings.assign(option == STANDING, self._choices.start.select(devices[option == STANDING]))
        return settings

    def move(self, devices: Ints, option: Ints, sent_hz: Array) -> None:
        """Follow with `reassess`, for these devices at least."""
        new = self._settings_of(devices, option)
        chosen = option != STANDING
        channel_set, power, mode = np.unravel_index(option[chosen], self._choices.shape)
        if self._choices.rules.caps_duty_cycle:
            capped = sent_hz[chosen] < self._choices.sent_hz[channel_set, 0, mode, devices[chosen]]
            on_air = sent_hz[chosen] * self._network.airtime_by_sf_s[devices[chosen], mode]
            new.duty_cycle_cap[chosen] = np.where(capped, on_air * (1 + SATURATED_JITTER / 2), 1)
        self._energy_j[devices] = self._standing_j[devices]
        self._energy_j[devices[chosen]] = self._choices.energy_j[power, mode, devices[chosen]]
        self.option[devices], self.sent_hz[devices] = option, sent_hz
        self.settings.assign(devices, new)
        self._field.place(devices, new, sent_hz)
        self._field.update_hazards()

    def reassess(self, devices: Ints) -> None:
        """Update these devices' figures, and with them the price of disturbing them."""
        failure, slope = self._field.assess(devices)
        per_success = self._objective.per_success(devices, self.sent_hz[devices], self._energy_j[devices])
        self.figure[devices] = figure = per_success * _success(failure)
        self._field.stake(devices, slope * (self._objective.slope(devices, figure) * per_success))
        self._field.update_prices()

    def calibrate(self) -> None:
        """Scale the worth of each device's further gateways, so that its success is the full model's."""
        once = replace(self._network, confirmed=np.zeros(self._network.n_devices, bool))
        prediction = predict_delivery(once, self.settings)
        delivered = ratio(prediction.pdr * prediction.generated_hz, prediction.sent_hz) * once.nb_trans
        success = 1 - (1 - delivered.clip(0, 1)) ** (1 / once.nb_trans)
        factor = self._field.backup_factor[: self._network.n_devices]
        factor[:] = 0
        nearest_only = 1 - self._field.assess(self.everyone)[0]
        factor[:] = 1
        added = 1 - self._field.assess(self.everyone)[0] - nearest_only
        # Shrunk towards 1 where further gateways add too little to tell.
        factor[:] = np.nan_to_num(1 + (success - nearest_only - added) / (added + _SHRINK), nan=1).clip(
            0.3, 3
        )

    def offers(self, devices: Ints) -> Offers:
        """For the grid of choices."""
        choices = self._choices
        quote = self._field.quote(devices, choices.power_dbm[:, None, devices].astype(np.float32), _MODES)
        masks = choices.kept_mask(devices) if choices.channel_sets is None else choices.channel_sets
        failure, price = _over_channels(
            quote,
            "cd,cpmd->pmd" if choices.channel_sets is None else "cs,cpmd->spmd",
            *self._field.shares(masks, np.full(len(masks), 125_000)),
        )
        success = _success(np.where(choices.on_edge[..., devices], _EDGE_PENALTY * failure, failure))
        sent_hz, energy_j = choices.sent_hz[..., devices], choices.energy_j[..., devices]
        if choices.rules.caps_duty_cycle:
            sent_hz = np.minimum(sent_hz, self._objective.best_rate_hz(devices, success, price))
            sent_hz = np.minimum(sent_hz, choices.spare_w / energy_j)
        worth, harm, sent_hz = self._offer(devices, success, price, sent_hz, energy_j)
        worth = np.where(choices.allowed[..., devices], worth, -np.inf)
        return Offers(
            *(np.broadcast_to(a, worth.shape).reshape(-1, len(devices)) for a in (worth, harm, sent_hz))
        )

    def standing_offer(self, devices: Ints) -> Offers:
        """For the one option STANDING, so each array is (device,)."""
        start = self._choices.start.select(devices)
        quote = self._field.quote(
            devices, start.tx_power_dbm.astype(np.float32), self._field.mode_index(start)
        )
        failure, price = _over_channels(
            quote, "cd,cd->d", *self._field.shares(start.channel_mask, start.bandwidth_hz)
        )
        success = _success(failure)
        return self._offer(devices, success, price, self._standing_hz[devices], self._standing_j[devices])

    def _offer(self, devices: Ints, success: Array, price: Array, sent_hz: Array, energy_j: Array) -> Offers:
        figure = success * self._objective.per_success(devices, sent_hz, energy_j)
        return Offers(self._objective.utility(devices, figure) - sent_hz * price, sent_hz * price, sent_hz)


def _success(failure: Array) -> Array:
    return np.maximum(1 - failure, 1e-6)


def _over_channels(quote: Quote, subscripts: str, sends_on: Floats, felt_on: Floats) -> tuple[Array, Array]:
    price = np.einsum(subscripts, felt_on, quote.price) + quote.occupancy_price
    return np.einsum(subscripts, sends_on, quote.failure), price
