"""The gateway of Amichi et al., "Spreading Factor Allocation Strategy for LoRa Networks...": Table I."""

import numpy as np

from ns3lora_alloc.radio.receiver import Receiver, sensitivity_by_mode, thresholds_by_mode

SENSITIVITY_DBM = np.array([-123.0, -126.0, -129.0, -132.0, -134.5, -137.0])
INTER_SF_THRESHOLD_DB = np.array([-7.5, -9.0, -13.5, -15.0, -18.0, -22.5])
CO_SF_THRESHOLD_DB = 6.0

RECEIVER = Receiver(
    name="amichi",
    description="Amichi et al.: co-SF and inter-SF interference and noise add up",
    header_bytes=0,
    sensitivity_dbm=sensitivity_by_mode(SENSITIVITY_DBM),
    threshold_db=thresholds_by_mode(
        np.where(np.eye(6, dtype=bool), CO_SF_THRESHOLD_DB, INTER_SF_THRESHOLD_DB[:, None])
    ),
    demodulators=None,
    combine="total-with-noise",
)
