"""The chance that any gateway decodes an uplink, when one interferer can destroy it at several."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ns3lora_alloc.arrays import Floats, Ints, ratio
from ns3lora_alloc.models.per_device.fading import fading_spread_db
from ns3lora_alloc.models.per_device.load import Load
from ns3lora_alloc.radio.units import NEPERS_PER_DB, linear_to_db

_INTERFERERS = 384  # a weighted sample of this many stands for all
_CANDIDATES = 20_000  # from which the sample is drawn
_DEVICES_PER_BLOCK = 48
_RAMP = np.array([0.25, 0.9])  # partial overlaps, as shares of the largest ...
_RAMP_WEIGHT = np.array([0.35, 0.65])  # ... and the shares of starts that they stand for


def any_gateway(
    load: Load,
    devices: Ints,
    gateways: Ints,
    heard: Floats,
    hazard: Floats,
    blocking: Floats,
    together: Floats,
) -> Floats:
    """Inclusion-exclusion over each device's `gateways`, averaged over its lanes.

    `heard` and `blocking` (-ln of the chance of a free demodulator) are (device, gateway), `hazard` is
    (device, lane, gateway), and `together` is how far the gateways run out of demodulators at once.
    """
    alone = heard[:, None] * np.exp(-hazard - blocking[:, None])
    success = alone.max(axis=2)
    member = (np.arange(1, 2 ** gateways.shape[1])[:, None] >> np.arange(gateways.shape[1]) & 1).astype(bool)
    sign = np.where(member.sum(axis=1) % 2, 1.0, -1.0)
    single = 2 ** np.arange(gateways.shape[1]) - 1
    shared = np.flatnonzero(np.count_nonzero(heard > 1e-4, axis=1) > 1)
    for rows, interferers, weight in _neighbourhoods(load, devices, gateways, shared):
        joint = _joint_hazard(load, devices[rows], gateways[rows], interferers, weight)
        # The sample tells how the gateways' losses coincide; the tables tell how large they are.
        usefulness = alone[rows] + 1e-12
        scale = ratio(
            np.sum(usefulness * hazard[rows], 2), np.sum(usefulness * joint[:, None, single], 2), 0.0
        )
        joint = scale[..., None] * joint[:, None, :]
        joint += (hazard[rows] - joint[..., single]) @ member.T
        worst = (blocking[rows, None, :] * member).max(axis=2)
        blocked = together[rows, None] * worst + (1 - together[rows, None]) * (blocking[rows] @ member.T)
        unheard = -np.log(np.maximum(heard[rows], 1e-300)) @ member.T
        union = np.exp(-np.maximum(joint, 0) - (blocked + unheard)[:, None]) @ sign
        success[rows] = union.clip(success[rows], 1 - np.prod(1 - alone[rows], axis=2))
    return np.sum(success * load.sends_on[load.plan[devices]], axis=1)


def _neighbourhoods(
    load: Load, devices: Ints, gateways: Ints, rows: Ints
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Blocks of `rows` with the same mode, best gateway and main lane, and their likely interferers."""
    receiver = load.network.receiver
    lane = load.sends_on.argmax(axis=1)[load.plan[devices[rows]]]
    key = (gateways[rows, 0] * 32 + load.mode[devices[rows]]) * load.sends_on.shape[1] + lane
    order = np.argsort(key, kind="stable")
    stride = -(-len(load.mode) // _CANDIDATES)
    everyone, gateway = np.arange(0, len(load.mode), stride), -1
    for group in np.split(rows[order], np.flatnonzero(np.diff(key[order])) + 1) if len(rows) else []:
        if gateways[group[0], 0] != gateway:  # the groups of one gateway follow each other
            gateway = gateways[group[0], 0]
            candidates = everyone[np.lexsort((load.rx_dbm(everyone, gateway), load.mode[everyone]))]
            their_dbm, their_mode = load.rx_dbm(candidates, gateway), load.mode[candidates]
            their_plan, their_hz, their_s = (a[candidates] for a in (load.plan, load.sent_hz, load.airtime_s))
        members = devices[group]
        own_dbm = np.median(load.rx_dbm(members, gateway))
        excess_db = their_dbm + (receiver.threshold_db[load.mode[members[0]]] - own_dbm)[their_mode]
        # Only what harms the best gateway can lose the packet alone, so that is sampled most densely.
        threat = 1 / (1 + np.exp((excess_db * -0.2).clip(-30, 30)))
        meets = (load.disturbs @ load.sends_on[load.plan[members]].mean(axis=0))[their_plan]
        importance = their_hz * meets * (their_s + load.airtime_s[members[0]]) * (np.sqrt(threat) + 1e-6)
        picked, weight = _systematic_sample(importance)
        for first in range(0, len(group), _DEVICES_PER_BLOCK):
            yield group[first : first + _DEVICES_PER_BLOCK], candidates[picked], weight * stride


def _systematic_sample(importance: Floats) -> tuple[Ints, Floats]:
    """Evenly spaced picks in proportion to importance, and how many each stands for."""
    relevant = np.flatnonzero(importance > 0)
    if len(relevant) <= _INTERFERERS:
        return relevant, np.ones(len(relevant))
    importance = importance[relevant]
    chance = np.zeros(len(importance))
    for _ in range(4):  # the most important are certain, and hand their surplus to the rest
        certain = chance >= 1
        chance = np.minimum(
            importance * (_INTERFERERS - certain.sum()) / max(importance[~certain].sum(), 1e-300), 1
        )
    picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)
    return relevant[picked], 1 / chance[picked]


def _joint_hazard(load: Load, devices: Ints, gateways: Ints, interferers: Ints, weight: Floats) -> Floats:
    """(device, subset of its gateways): the expected number of interferers that destroy it at any of them."""
    network = load.network
    spread_db = fading_spread_db(network)
    own_dbm = np.maximum(
        load.rx_dbm(devices[:, None], gateways), load.sensitivity_dbm(devices)[:, None] + spread_db / 2
    )
    threshold_db = network.receiver.threshold_db[load.mode[devices[0]], load.mode[interferers]]
    used, place = np.unique(gateways, return_inverse=True)
    their_dbm = (load.rx_dbm(interferers, used[:, None]) + threshold_db).astype(np.float32)
    excess_db = their_dbm[place.reshape(gateways.shape)] - own_dbm[..., None].astype(np.float32)

    wanted_s, other_s = load.airtime_s[devices].mean(), load.airtime_s[interferers]
    shorter_s = np.minimum(wanted_s, other_s)
    if network.receiver.overlap == "any":
        share, span_s = np.ones((1, len(other_s))), (wanted_s + other_s)[None]
    else:
        share = np.append(_RAMP, 1.0)[:, None] * shorter_s / wanted_s
        span_s = np.vstack([2 * shorter_s * _RAMP_WEIGHT[:, None], np.abs(wanted_s - other_s)])
    meets = load.sends_on[load.plan[devices]] @ load.disturbs[load.plan[interferers]].T
    rate_hz = meets * load.sent_hz[interferers] * weight * (devices[:, None] != interferers)
    expected = (rate_hz[:, None, :] * span_s).reshape(len(devices), 1, -1).astype(np.float32)

    # A logistic curve in dB: exact for Rayleigh fading, near for lognormal, and steep without fading.
    slope = NEPERS_PER_DB if network.fading == "rayleigh" else 1.2 / max(spread_db, 0.5)
    lethal_db = excess_db[:, :, None, :] + linear_to_db(share).astype(np.float32)
    spared = 1 / (1 + np.exp((np.float32(slope) * lethal_db).clip(-12, 12)))
    spared = spared.reshape(*gateways.shape, -1)
    half = gateways.shape[1] // 2
    all_spared = (_subset_products(spared[:, half:]) * expected) @ _subset_products(
        spared[:, :half]
    ).swapaxes(1, 2)
    all_spared = all_spared.reshape(len(devices), -1).astype(float)
    return np.maximum(all_spared[:, :1] - all_spared[:, 1:], 0)


def _subset_products(factors: NDArray[Any]) -> NDArray[Any]:
    """Along axis 1, the product over each subset, numbered by its bits."""
    products = np.ones((len(factors), 2 ** factors.shape[1], factors.shape[2]), factors.dtype)
    for bit in range(factors.shape[1]):
        np.multiply(products[:, : 2**bit], factors[:, bit, None], out=products[:, 2**bit : 2 ** (bit + 1)])
    return products
