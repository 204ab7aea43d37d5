"""Positions from users' tables as metres on one plane."""

import numpy as np
import pandas as pd

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.errors import InputError


def positions_m(
    gateways: pd.DataFrame | None, devices: pd.DataFrame | None
) -> tuple[Floats | None, Floats | None]:
    """Gateway and device positions; None for a table that is absent or has none.

    Latitude and longitude are projected (azimuthal equidistant) about the middle of the gateways, or of
    the devices where the gateways come from a layout.
    """
    tables = (gateways, devices)
    in_degrees = [table for table in tables if table is not None and "lat" in table]
    if not in_degrees:
        gateway_m, device_m = (
            table[["x_m", "y_m"]].to_numpy(float) if table is not None and "x_m" in table else None
            for table in tables
        )
        return gateway_m, device_m
    if any(table is not None and "x_m" in table and "lat" not in table for table in tables):
        raise InputError(
            "gateways.file and devices.file mix metres with latitude and longitude; use one kind in both"
        )
    from pyproj import Proj  # slow to import, and most scenarios never need it

    centre = in_degrees[0]
    # A circular mean, so that a network may straddle the 180th meridian.
    longitude = np.angle(np.exp(1j * np.radians(centre["lon"].dropna().to_numpy(float))).mean(), deg=True)
    project = Proj(proj="aeqd", lat_0=centre["lat"].mean(), lon_0=longitude, ellps="WGS84")
    gateway_m, device_m = (
        np.column_stack(project(table["lon"].tolist(), table["lat"].tolist()))
        if table is not None and "lat" in table
        else None
        for table in tables
    )
    return gateway_m, device_m
