"""The gateway of the EXPLoRa paper's simulations.

The paper gives no sensitivities. These make its two cells, of 12 and 34 km, the ranges of SF7 and SF12.
"""

import numpy as np

from ns3lora_alloc.radio.receiver import Receiver, sensitivity_by_mode, thresholds_by_mode

RECEIVER = Receiver(
    name="explora",
    description="EXPLoRa's: orthogonal SFs; a packet must be 1 dB above each that overlaps it",
    header_bytes=0,
    sensitivity_dbm=sensitivity_by_mode([-124.0, -127.0, -130.0, -133.0, -135.0, -137.0]),
    threshold_db=thresholds_by_mode(np.where(np.eye(6), 1.0, -np.inf)),
    demodulators=None,
    overlap="any",
    combine="strongest",
)
