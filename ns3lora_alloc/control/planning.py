"""When the allocator is run again, and how much of its new plan replaces the standing one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ns3lora_alloc.allocators.registry import Allocator
from ns3lora_alloc.arrays import Bools, Floats
from ns3lora_alloc.models.delivery import predict_delivery
from ns3lora_alloc.network.control_options import ControlOptions
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.network.settings import Settings

_MUCH_NEWS = 0.25  # as a share of the devices heard
_REVIEWS_BETWEEN_PLANS = 12
_SHARPER = 0.6  # estimates whose error fell to this share deserve a new plan
_MOVED_ERRORS = 3.0
_RELEVANT_DB = 6.0  # links this much weaker than a device's best do not call for a new plan
# One more device shifts each of the five borders between SFs by a device at most.
_KNOCK_ON_PER_DEVICE = 6
_WORTHWHILE_PDR = 0.01


class Planner:
    """Holds the targets. They change only after news: a new device, a moved link, or sharper estimates."""

    def __init__(
        self,
        allocator: Allocator,
        options: Mapping[str, Any],
        control: ControlOptions,
        seed: int,
        start: Settings,
    ) -> None:
        self._allocator, self._options, self._control, self._seed = allocator, dict(options), control, seed
        self.targets = start
        self.has_target = np.zeros(len(start.sf), bool)
        self.plans = 0
        self._changed = np.zeros(len(start.sf), bool)
        self._heard_before = 0
        self._planned_s = 0.0
        self._planned_error_db = 0.0
        # What each device's target rests on.
        self._basis: Network | None = None
        self._basis_error_db = np.zeros((0, 0))

    def news(self, network: Network, error_db: Floats) -> Bools:
        """The heard devices that are new, or no longer as they were when they got their target."""
        heard = np.isfinite(network.best_path_loss_db)
        if self._basis is None:
            return heard
        known = np.flatnonzero(heard & self.has_target)
        now_db, then_db = network.path_loss_db[known], self._basis.path_loss_db[known]
        cap_db = np.minimum(now_db, then_db).min(axis=1, keepdims=True) + _RELEVANT_DB
        shift_db = np.abs(np.minimum(now_db, cap_db) - np.minimum(then_db, cap_db))
        limit_db = (
            self._control.hysteresis_db + _MOVED_ERRORS * np.hypot(error_db, self._basis_error_db)[known]
        )
        pace = network.period_s / self._basis.period_s
        news = (pace > 2) | (pace < 0.5) | (network.payload_bytes != self._basis.payload_bytes)
        news[known] |= (shift_db > limit_db + 1e-9).any(axis=1)
        if network.fading == "none":
            news |= _reaches(self._basis, self.targets) & ~_reaches(network, self.targets)
        return heard & (news | ~self.has_target)

    def due(self, network: Network, news: Bools, now_s: float, review_s: float) -> bool:
        heard = int(np.isfinite(network.best_path_loss_db).sum())
        found, self._heard_before = heard - self._heard_before, heard
        waited = now_s - self._planned_s >= _REVIEWS_BETWEEN_PLANS * review_s
        if self.plans == 0:  # a plan for a small part of the fleet would soon be undone
            return heard > 0 and (found <= _MUCH_NEWS * heard or waited)
        if news.sum() >= _MUCH_NEWS * heard > 0:
            return True
        fading_found = network.link_error_db > 0 and self._planned_error_db == 0
        sharper = fading_found or network.link_error_db < _SHARPER * self._planned_error_db
        return waited and bool(news.any() or sharper)

    def plan(
        self,
        network: Network,
        error_db: Floats,
        believed: Settings,
        news: Bools,
        settled: Bools,
        now_s: float,
    ) -> Bools:
        """Run the allocator, and return whose target changed. `settled` devices cost a command to move."""
        heard = np.isfinite(network.best_path_loss_db)
        standing = believed.copy()
        held = self.has_target & ~network.locked
        held &= network.legal_modes[np.arange(network.n_devices), self.targets.mode]
        standing.assign(held, self.targets.select(held))
        incremental = "min_gain" in self._allocator.parameters
        seen = replace(
            network,
            current=standing if incremental else believed,
            unplaced=network.unplaced & ~self.has_target,
        )
        plan = self._allocator(seen, stream(self._seed, "allocator"), **self._options_now(incremental))
        knock_on = held & settled & ~news & plan.differs_from(standing)
        if not incremental and not _worth_moving(seen, plan, standing, knock_on, int(news.sum())):
            plan.assign(knock_on, standing.select(knock_on))
        changed = heard & (plan.differs_from(self.targets) | ~self.has_target)
        self._changed |= heard & plan.differs_from(standing)
        self.targets.assign(heard, plan.select(heard))
        self.has_target |= heard
        self._rebase(network, error_db, changed | news)
        self.plans += 1
        self._planned_s, self._planned_error_db = now_s, network.link_error_db
        return changed

    def _options_now(self, incremental: bool) -> dict[str, Any]:
        options = dict(self._options)
        if incremental and self.plans:
            options.setdefault("min_gain", self._control.min_gain)
        if incremental and isinstance(budget := options.get("max_changes"), int):
            options["max_changes"] = max(budget - int(self._changed.sum()), 0)  # one budget for the whole run
        return options

    def _rebase(self, network: Network, error_db: Floats, devices: Bools) -> None:
        """The others keep their basis, so that a slow drift adds up to news."""
        if self._basis is not None:
            loss_db = np.where(devices[:, None], network.path_loss_db, self._basis.path_loss_db)
            network = replace(network, path_loss_db=loss_db)
            error_db = np.where(devices[:, None], error_db, self._basis_error_db)
        self._basis, self._basis_error_db = network, error_db


def margin_db(network: Network, settings: Settings) -> Floats:
    """Over the sensitivity of each device's best gateway, fading aside."""
    return settings.tx_power_dbm - network.best_path_loss_db - network.receiver.sensitivity_dbm[settings.mode]


def _reaches(network: Network, settings: Settings) -> Bools:
    return margin_db(network, settings) >= 0


def _worth_moving(network: Network, plan: Settings, standing: Settings, knock_on: Bools, news: int) -> bool:
    """Whether to move devices about which nothing new is known: if they are few, or the model gains."""
    heard = np.isfinite(network.best_path_loss_db)
    if knock_on.sum() <= min(_KNOCK_ON_PER_DEVICE * news, _MUCH_NEWS * heard.sum()):
        return True
    cautious = plan.copy()
    cautious.assign(knock_on, standing.select(knock_on))
    whole_pdr, cautious_pdr = (np.nanmean(predict_delivery(network, s).pdr[heard]) for s in (plan, cautious))
    return bool(whole_pdr - cautious_pdr > _WORTHWHILE_PDR)
