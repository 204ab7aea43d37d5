"""Dividing devices among the spreading factors in given shares."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.radio.airtime import SPREADING_FACTORS


def largest_remainder(shares: ArrayLike, total: int) -> Ints:
    """Whole counts that add up to `total`, in proportion to `shares`. A tie goes to the earlier share."""
    exact = total * np.asarray(shares, float) / np.sum(shares)
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def strongest_first(network: Network, devices: Ints) -> Ints:
    """`devices` by falling power at their best gateway. Equal links keep their order."""
    rx_dbm = network.full_power_dbm[devices] - network.best_path_loss_db[devices]
    return devices[np.argsort(-rx_dbm, kind="stable")]


def cells(network: Network, *, per_gateway: bool = True) -> Iterator[Ints]:
    """The devices in range, strongest first: those of each best gateway in turn, or all at once."""
    devices = strongest_first(network, np.flatnonzero(network.reachable))
    home = network.best_gateway[devices] * per_gateway
    order = np.argsort(home, kind="stable")
    if devices.size:
        yield from np.split(devices[order], np.flatnonzero(np.diff(home[order])) + 1)


def fill_in_order(quotas: ArrayLike, weight: Floats) -> Ints:
    """The SF of each device in a queue that fills SF7's quota first, then SF8's, and so on.

    A device takes up `weight` of a quota, and goes where most of it fits.
    """
    middle = np.cumsum(weight) - weight / 2
    return SPREADING_FACTORS[np.searchsorted(np.cumsum(quotas)[:-1], middle)]


def fill_by_strength(
    network: Network, shares: ArrayLike, *, margin_db: float = 0.0, per_gateway: bool = False
) -> Ints:
    """Each device's SF when counts follow `shares` (SF7 to SF12) and the strongest take the fastest.

    An SF that no device may use gets no share. A device that cannot use the SF of its place in the queue
    takes the nearest that it can, and one out of range its slowest.
    """
    sf = network.slowest_sf.copy()
    for cell in cells(network, per_gateway=per_gateway):
        quotas = largest_remainder(np.asarray(shares) * network.legal_sf[cell].any(axis=0), len(cell))
        sf[cell] = fill_in_order(quotas, np.ones(len(cell)))
    return np.clip(sf, network.min_sf(margin_db), network.slowest_sf)
