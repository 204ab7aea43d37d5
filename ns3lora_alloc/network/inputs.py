"""A scenario's files, already read: what the network is built from besides the scenario itself."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class InputTables:
    """Validated tables with canonical column names. Ids are text and unique; NaN is an empty cell.

    gateways: `gateway_id`; `x_m`, `y_m` or `lat`, `lon` (optional beside links); optionally `height_m`
        and `sensitivity_offset_db`.
    devices: `device_id`; positions likewise; optionally `period_s`, `payload_bytes`, `max_tx_power_dbm`,
        `priority`, `locked` and `confirmed` (0 or 1), `observed_pdr`, and today's settings in the settings
        columns, `channels_hz` holding tuples of Hz.
    links: `device_id`, `gateway_id`, `path_loss_db`; each pair once, and only ids of the other tables.
    """

    gateways: pd.DataFrame | None = None
    devices: pd.DataFrame | None = None
    links: pd.DataFrame | None = None
