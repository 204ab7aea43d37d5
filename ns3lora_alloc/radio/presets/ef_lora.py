"""The gateway of Zhao et al., "Towards Energy-Fairness in LoRa Networks", from its Table IV."""

import numpy as np

from ns3lora_alloc.radio.receiver import Receiver, sensitivity_by_mode, thresholds_by_mode

THRESHOLD_DB = np.array([-6.0, -9.0, -12.0, -15.0, -17.5, -20.0])
SENSITIVITY_DBM = np.array([-123.0, -126.0, -129.0, -132.0, -134.5, -137.0])

RECEIVER = Receiver(
    name="ef-lora",
    description="EF-LoRa: orthogonal SFs, an SINR threshold of -6 to -20 dB within one, 8 demodulators",
    header_bytes=13,
    sensitivity_dbm=sensitivity_by_mode(SENSITIVITY_DBM),
    threshold_db=thresholds_by_mode(np.where(np.eye(6, dtype=bool), THRESHOLD_DB, -np.inf)),
    overlap="any",
    combine="total-with-noise",
)
