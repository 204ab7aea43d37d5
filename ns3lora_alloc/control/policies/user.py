"""Users' own policies: a plain function from one device's AdrRequest to an AdrDecision."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ns3lora_alloc.arrays import Bools, Floats, Ints
from ns3lora_alloc.control.policies.rule import Decisions, Requests, Rule
from ns3lora_alloc.errors import InputError
from ns3lora_alloc.radio.airtime import MODE_SF, mode_of

_HISTORY = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class AdrRequest:
    """What the server knows about a device that it has just heard.

    snr_db: at the best gateway, for up to 20 frames since the settings last changed, oldest first.
    frame_counters: of those frames; a gap is a lost frame.
    required_snr_db: the least that `sf` needs.
    memory: this device's own dict, for whatever the policy wants to remember. Keep state nowhere else: the
        fallback also tries uplinks that then turn out to be lost, and can undo only this.
    """

    device_id: str
    sf: int
    tx_power_dbm: float
    nb_trans: int
    slowest_sf: int
    max_tx_power_dbm: float
    required_snr_db: float
    snr_db: Floats
    frame_counters: Ints
    memory: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class AdrDecision:
    """What is left out stays as it is. The power is rounded up to a legal step and capped."""

    sf: int | None = None
    tx_power_dbm: float | None = None
    nb_trans: int | None = None
    channels_hz: Collection[int] | None = None


PolicyFunction = Callable[..., AdrDecision | None]


def user_rule(name: str, function: PolicyFunction, options: Mapping[str, Any]) -> Rule:
    def decide(requests: Requests) -> Decisions:
        mask = np.zeros((len(requests.device), requests.network.n_channels), bool)
        decisions = Decisions(
            requests.sf.copy(), requests.tx_power_dbm.copy(), requests.nb_trans.copy(), channel_mask=mask
        )
        for row, request in enumerate(_each(requests)):
            if (decision := function(request, **options)) is not None:
                try:
                    _enter(decision, requests, decisions, mask, row)
                except InputError as error:
                    raise InputError(f"policy '{name}': device {request.device_id}: {error}") from None
        return decisions

    return Rule(decide, _HISTORY)


def _each(requests: Requests) -> list[AdrRequest]:
    network, device = requests.network, requests.device
    requests.memory[:] = [copy.deepcopy(memory) if memory else {} for memory in requests.memory]
    frames = np.nan_to_num(requests.frames).astype(np.int64)
    scalars = {
        "device_id": network.device_ids[device],
        "sf": requests.sf,
        "tx_power_dbm": requests.tx_power_dbm,
        "nb_trans": requests.nb_trans,
        "slowest_sf": network.slowest_sf[device],
        "max_tx_power_dbm": network.full_power_dbm[device],
        "required_snr_db": requests.required_snr_db,
        "memory": requests.memory,
    }
    rows = zip(requests.entries.tolist(), *(column.tolist() for column in scalars.values()), strict=True)
    return [
        AdrRequest(
            snr_db=requests.snr_db[row, -entries:],
            frame_counters=frames[row, -entries:],
            **dict(zip(scalars, values, strict=True)),
        )
        for row, (entries, *values) in enumerate(rows)
    ]


def _enter(decision: Any, requests: Requests, decisions: Decisions, mask: Bools, row: int) -> None:
    if not isinstance(decision, AdrDecision):
        raise InputError(f"it returned {type(decision).__name__}, not an AdrDecision or None")
    network, bandwidth_hz = requests.network, requests.bandwidth_hz[row]
    for name in ("sf", "tx_power_dbm", "nb_trans"):
        value = getattr(decision, name)
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{name} is {value!r}, not a number")
    if decision.sf is not None and decision.sf != requests.sf[row]:
        modes = mode_of(np.unique(MODE_SF), bandwidth_hz)
        legal = MODE_SF[modes][network.legal_modes[requests.device[row], modes]].tolist()
        if decision.sf not in legal:
            raise InputError(
                f"SF{decision.sf:g} is not allowed in {network.region.name} with its payload; "
                f"use SF {', '.join(map(str, legal))}"
            )
        decisions.sf[row] = decision.sf
    if decision.tx_power_dbm is not None:
        decisions.tx_power_dbm[row] = decision.tx_power_dbm
    if decision.nb_trans is not None:
        if decision.nb_trans not in range(1, 16):
            raise InputError(f"nb_trans {decision.nb_trans:g} is not a whole number from 1 to 15")
        decisions.nb_trans[row] = decision.nb_trans
    if decision.channels_hz is not None:
        usable = network.channels_hz[network.channels_for(bandwidth_hz)].tolist()
        given = decision.channels_hz
        wanted = list(given) if isinstance(given, Collection) else [given]
        if not wanted or any(hz not in usable for hz in wanted):
            raise InputError(f"channels_hz must be some of {', '.join(map(str, usable))}, not {wanted}")
        mask[row] = np.isin(network.channels_hz, wanted)
