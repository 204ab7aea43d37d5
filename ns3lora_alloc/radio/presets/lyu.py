"""The gateway of Lyu, Yu and Fu, "Achieving Max-Min Throughput in LoRa Networks": Table I and (5) to (8)."""

import numpy as np

from ns3lora_alloc.radio.receiver import Receiver, sensitivity_by_mode, thresholds_by_mode

NOISE_DBM = -117.0
SNR_THRESHOLD_DB = np.array([-6.0, -9.0, -12.0, -15.0, -17.5, -20.0])
SIR_THRESHOLD_DB = 6.0

RECEIVER = Receiver(
    name="lyu",
    description="Lyu et al.: orthogonal SFs, 6 dB over the interference averaged over the packet",
    header_bytes=0,
    sensitivity_dbm=sensitivity_by_mode(NOISE_DBM + SNR_THRESHOLD_DB),
    threshold_db=thresholds_by_mode(np.where(np.eye(6, dtype=bool), SIR_THRESHOLD_DB, -np.inf)),
    demodulators=None,
)
