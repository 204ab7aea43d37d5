"""The gateway of Yu et al., "Adaptive Multi-Channels Allocation in LoRa Networks": (28), Tables 3 to 5."""

import numpy as np

from ns3lora_alloc.radio.airtime import MODE_BANDWIDTH_HZ, MODE_SF, bandwidth_index, mode_of
from ns3lora_alloc.radio.receiver import Receiver
from ns3lora_alloc.radio.units import noise_floor_dbm

# Table 3, by mode. The wider signals gain because they repeat each chirp.
THRESHOLD_DB = np.ravel(
    [[-7.5, -10, -12.5, -15, -18, -21], [-9, -12, -14.5, -17, -20, -23], [-11, -13.8, -16.5, -19, -21.8, -25]]
)
NOISE_DBM = noise_floor_dbm(MODE_BANDWIDTH_HZ, noise_figure_db=0)

# As printed. Rows are the wanted signal: SF7 at 125, 250 and 500 kHz, then SF8, and so on.
# Columns are the interferer in the same order: SF7 to SF9 in Table 4, SF10 to SF12 in Table 5.
# fmt: off
_TABLE_4_DB = [
    [ 0.00, 21.07, 21.07, 16.67, 21.07, 21.07, 18.20,  0.00, 21.07],
    [12.41,  0.00, 21.07, 13.33, 16.67, 21.07, 13.66, 18.20,  0.00],
    [13.80, 12.41,  0.00, 13.51, 13.33, 16.67, 13.73, 13.66, 18.20],
    [24.08, 24.08, 24.08,  0.00, 24.08, 24.08, 19.70, 24.08, 24.08],
    [19.70, 24.08, 24.08, 15.42,  0.00, 24.08, 16.23, 19.70, 24.08],
    [16.38, 19.70, 24.08, 16.46, 15.42,  0.00, 16.57, 16.23, 19.70],
    [27.09, 27.09, 27.09, 27.09, 27.09, 27.09,  0.00, 27.09, 27.09],
    [ 6.02, 27.09, 27.09, 22.71, 27.09, 27.09, 18.39,  0.00, 27.09],
    [24.60,  6.02, 27.09, 18.96, 22.71, 27.09, 19.45, 18.39,  0.00],
    [30.10, 30.10, 30.10, 30.10, 30.10, 30.10, 30.10, 30.10, 30.10],
    [27.51, 30.10, 30.10,  6.02, 30.10, 30.10, 25.73, 30.10, 30.10],
    [25.72, 27.51, 30.10, 27.57,  6.02, 30.10, 22.15, 25.73, 30.10],
    [33.11, 33.11, 33.11, 33.11, 33.11, 33.11, 33.11, 33.11, 33.11],
    [28.30, 33.11, 33.11, 30.55, 33.11, 33.11,  6.02, 33.11, 33.11],
    [12.04, 28.30, 33.11, 28.73, 30.55, 33.11, 30.56,  6.02, 33.11],
    [36.12, 36.12, 36.12, 36.12, 36.12, 36.12, 36.12, 36.12, 36.12],
    [30.92, 36.12, 36.12, 31.49, 36.12, 36.12, 33.57, 36.12, 36.12],
    [33.53, 30.92, 36.12, 12.04, 31.49, 36.12, 31.75, 33.57, 36.12],
]
_TABLE_5_DB = [
    [18.62, 16.45, 18.51, 18.70, 18.14,  0.00, 18.65, 18.60, 16.46],
    [14.01, 18.62, 16.46, 13.98, 18.70, 18.15, 13.74, 18.65, 18.60],
    [13.87, 14.01, 18.62, 14.19, 13.98, 18.70, 13.90, 13.74, 18.65],
    [21.27,  0.00, 24.08, 21.75, 19.54, 21.52, 21.82, 21.21,  0.00],
    [16.65, 21.27,  0.00, 16.90, 21.75, 19.54, 17.00, 21.82, 21.21],
    [16.60, 16.65, 21.27, 16.61, 16.90, 21.75, 16.75, 17.00, 21.82],
    [22.71, 27.09, 27.09, 24.34,  0.00, 27.09, 24.85, 22.60, 24.54],
    [19.17, 22.71, 27.09, 19.66, 24.34,  0.00, 19.79, 24.85, 22.60],
    [19.76, 19.17, 22.71, 19.75, 19.66, 24.34, 19.68, 19.79, 24.85],
    [ 0.00, 30.10, 30.10, 25.73, 30.10, 30.10, 27.38,  0.00, 30.10],
    [21.43,  0.00, 30.10, 22.08, 25.73, 30.10, 22.56, 27.39,  0.00],
    [22.44, 21.43,  0.00, 22.79, 22.08, 30.10, 22.60, 22.56, 27.39],
    [33.11, 33.11, 33.11,  0.00, 33.11, 33.11, 28.73, 33.11, 33.11],
    [28.73, 33.11, 33.11, 24.44,  0.00, 33.11, 25.10, 28.73, 33.11],
    [25.13, 28.73, 33.11, 25.42, 24.44, 33.11, 25.68, 25.10, 28.73],
    [36.12, 36.12, 36.12, 36.12, 36.12, 36.12,  0.00, 36.12, 36.12],
    [ 6.02, 36.12, 36.12, 31.74, 36.12, 36.12, 27.46,  0.00, 36.12],
    [33.55,  6.02, 36.12, 28.11, 31.74, 36.12, 28.45, 27.46,  0.00],
]
# fmt: on
_PLACE = 3 * (MODE_SF - 7) + bandwidth_index(MODE_BANDWIDTH_HZ)
PRINTED_REJECTION_DB = np.hstack([_TABLE_4_DB, _TABLE_5_DB])[np.ix_(_PLACE, _PLACE)]

# (wanted mode, interfering mode). Two entries are misprinted: only the ratio of the bandwidths matters, so
# they must equal those at 125 kHz. `models.chirps` computes the whole table, which takes too long to do here.
REJECTION_DB = PRINTED_REJECTION_DB.copy()
REJECTION_DB[mode_of([10, 11], 500_000), mode_of(11, 500_000)] = REJECTION_DB[mode_of([10, 11]), mode_of(11)]

RECEIVER = Receiver(
    name="yu",
    description="Yu et al.: SINR with rejection by SF and bandwidth; wide signals keep the 125 kHz airtime",
    header_bytes=0,
    sensitivity_dbm=NOISE_DBM + THRESHOLD_DB,
    threshold_db=THRESHOLD_DB[:, None] - REJECTION_DB,
    demodulators=None,
    overlap="any",
    combine="total-with-noise",
    repeats_chirps=True,
)
