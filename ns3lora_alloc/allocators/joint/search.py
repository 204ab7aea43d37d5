"""Batches of devices take the setting with the best own utility less the harm that it does to the others."""

import numpy as np

from ns3lora_alloc.allocators.joint.budget import Budget
from ns3lora_alloc.allocators.joint.choices import Choices
from ns3lora_alloc.allocators.joint.fleet import STANDING, Fleet, Offers
from ns3lora_alloc.allocators.joint.objectives import Objective
from ns3lora_alloc.arrays import Bools, Ints, pick_allowed, reuse_freed_memory
from ns3lora_alloc.network.network import Network

_ROUNDS = 16
_ROUNDS_FOR_THE_WORST = 30
_QUENCH_ROUNDS = 3
_BATCHES = 30  # a round offers every device one move
_LANE_SHARE = 0.01  # of a gateway's devices may enter one SF7 lane at once, and half as many per SF above
_REASSESSED = 2000  # after each batch, since a soft minimum's prices go stale quickly
_HOT, _COLD = 0.03, 0.003
_CLOSING = 0.2  # the last share of the rounds, in which only gains count
_CALIBRATIONS = (0.3, 0.5, 0.7, 0.8, 0.9)  # as shares of the rounds
_FEW_GATEWAYS = 4


class Search:
    def __init__(
        self,
        network: Network,
        objective: Objective,
        choices: Choices,
        budget: Budget | None,
        rng: np.random.Generator,
    ) -> None:
        self._network, self._objective, self._choices = network, objective, choices
        self._budget, self._rng = budget, rng
        stays = network.locked if budget is None else network.locked | budget.applies
        self.fleet = Fleet(network, objective, choices, np.where(stays, STANDING, choices.first_options(rng)))
        self._neighbours = np.bincount(network.best_gateway)[network.best_gateway]

    def run(self, movable: Ints, first_heat: float = _HOT) -> Fleet:
        reuse_freed_memory()
        fleet, worst = self.fleet, self._objective.aims_at_the_worst
        rounds = _ROUNDS_FOR_THE_WORST if worst else _ROUNDS
        n_batches = int(np.clip(len(movable) // 10, min(len(movable), 4), _BATCHES))
        n_gateways = self._network.n_gateways
        # For the mean it gains next to nothing with few gateways, or few changes.
        calibrates = n_gateways > 1 if worst else n_gateways > _FEW_GATEWAYS and self._budget is None
        for index in range(rounds):
            if calibrates and any(index == int(share * rounds) for share in _CALIBRATIONS):
                fleet.calibrate()
                fleet.reassess(fleet.everyone)
            progress = min(index / (rounds - 1) / (1 - _CLOSING), 1)
            self._objective.aim(fleet.figure, progress)
            fleet.reassess(fleet.everyone)
            batches = np.array_split(self._rng.permutation(movable), n_batches)
            heat = first_heat * (_COLD / first_heat) ** progress * (progress < 1)
            if self._budget is not None:
                for batch in batches if index == 0 else ():
                    self._offers(batch)
                self._budget.set_toll(closing=progress == 1)
                heat = 0
            for batch in batches:
                self._step(batch, heat)
        return fleet

    def quench(self, movable: Ints) -> Fleet:
        """The local optimum nearest to random settings, one device moving at a time."""
        fleet = self.fleet
        worth, _, sent_hz = fleet.offers(movable)
        option = pick_allowed(np.isfinite(worth), self._rng, axis=0)
        fleet.move(movable, option, sent_hz[option, np.arange(len(movable))])
        fleet.reassess(fleet.everyone)
        for _ in range(_QUENCH_ROUNDS):
            for device in self._rng.permutation(movable)[:, None]:
                self._step(device, 0)
                fleet.reassess(fleet.everyone)
        return fleet

    def _offers(self, devices: Ints) -> Offers:
        """With a budget, the last row is for STANDING."""
        offers = self.fleet.offers(devices)
        if self._budget is None:
            return offers
        standing = self.fleet.standing_offer(devices)
        self._budget.note(devices, offers.worth.max(axis=0) - standing.worth)
        bonus = self._budget.bonus(devices, self.fleet.option[devices] != STANDING)
        return Offers(
            *map(np.vstack, zip(offers, standing._replace(worth=standing.worth + bonus), strict=True))
        )

    def _step(self, devices: Ints, heat: float) -> None:
        fleet = self.fleet
        worth, harm, sent_hz = self._offers(devices)
        option, column = fleet.option[devices], np.arange(len(devices))
        if heat:  # Gumbel noise, in proportion to the harm that such a device typically does
            scale = heat * harm[option, column].sum() / fleet.sent_hz[devices].sum() * fleet.sent_hz[devices]
            noise = np.log(self._rng.standard_exponential(worth.shape, np.float32) + 1e-30)
            worth = worth - scale.astype(np.float32) * noise
        best = worth.argmax(axis=0)
        best[best == np.prod(self._choices.shape)] = STANDING
        gain = worth[best, column] - worth[option, column]
        moves = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 0)]
        moves = moves[self._few_per_lane(devices[moves], best[moves])]
        if self._budget is not None:
            moves = moves[
                self._budget.admit(devices[moves], option[moves] != STANDING, best[moves] != STANDING)
            ]
        option[moves] = best[moves]
        if self._choices.rules.caps_duty_cycle:  # those that stay still adjust their rate
            moves = column
        if len(moves):
            fleet.move(devices[moves], option[moves], sent_hz[option[moves], moves])
            if self._objective.aims_at_the_worst:
                others = self._rng.choice(
                    len(fleet.everyone), min(_REASSESSED, len(fleet.everyone)), replace=False
                )
                devices = np.union1d(devices, others)
            fleet.reassess(devices)

    def _few_per_lane(self, devices: Ints, option: Ints) -> Bools:
        """The first few moves into each gateway, channel set and SF: the movers cannot see each other."""
        n_sets, _, n_modes = self._choices.shape
        channel_set, _, mode = np.unravel_index(np.maximum(option, 0), self._choices.shape)
        lane = (self._network.best_gateway[devices] * n_sets + channel_set) * n_modes + mode
        order = np.argsort(lane, kind="stable")
        rank = np.empty(len(lane), np.int64)
        rank[order] = np.arange(len(lane)) - np.searchsorted(lane[order], lane[order])
        return rank < np.maximum(1, _LANE_SHARE * self._neighbours[devices] / n_sets / 2.0**mode)
