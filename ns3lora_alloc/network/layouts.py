"""Where gateways and devices stand, as (count, 2) metres."""

import numpy as np

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.network.scenario import Devices, Gateways


def disc(count: int, radius_m: float, rng: np.random.Generator) -> Floats:
    """Uniform by area. A larger count keeps the smaller one's points."""
    area, turn = rng.random((count, 2)).T
    angle = 2 * np.pi * turn
    return (radius_m * np.sqrt(area))[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def grid(count: int, spacing_m: float) -> Floats:
    """Rows of a square grid, centred on the origin."""
    row, column = np.divmod(np.arange(count), int(np.ceil(np.sqrt(count))))
    points = spacing_m * np.column_stack([column, row])
    return points - points.mean(axis=0)


def hexagonal(count: int, spacing_m: float) -> Floats:
    """The points of a hexagonal lattice nearest the origin, centred on it."""
    reach = np.arange(-int(np.sqrt(count)) - 1, int(np.sqrt(count)) + 2)
    a, b = (axis.ravel() for axis in np.meshgrid(reach, reach))
    x, y = a + b / 2, b * np.sqrt(3) / 2
    nearest = np.lexsort((np.arctan2(y, x) % (2 * np.pi), a * a + a * b + b * b))[:count]
    points = spacing_m * np.column_stack([x, y])[nearest]
    return points - points.mean(axis=0)


def place_gateways(gateways: Gateways, rng: np.random.Generator) -> Floats:
    if gateways.positions_m is not None:
        return np.array(gateways.positions_m, float)
    if gateways.layout == "random":  # as dense as the grid
        return disc(gateways.count, gateways.spacing_m * np.sqrt(gateways.count / np.pi), rng)
    return (grid if gateways.layout == "grid" else hexagonal)(gateways.count, gateways.spacing_m)


def place_devices(devices: Devices, count: int, gateway_xy_m: Floats, rng: np.random.Generator) -> Floats:
    centre_m = gateway_xy_m.mean(axis=0)
    offsets, choices, centres = rng.spawn(3)
    if devices.layout == "around-gateways":
        home_m = gateway_xy_m[choices.integers(len(gateway_xy_m), size=count)]
        return home_m + disc(count, devices.radius_m, offsets)
    if devices.layout == "clusters":
        home_m = disc(devices.clusters, devices.radius_m, centres)[
            choices.integers(devices.clusters, size=count)
        ]
        return centre_m + home_m + offsets.normal(0.0, devices.cluster_spread_m, (count, 2))
    return centre_m + disc(count, devices.radius_m, offsets)
