"""What a band plan allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.radio.airtime import N_MODES, mode_of, symbol_time_s

RX1_DELAY_S = 1.0
RX2_DELAY_S = 2.0
WINDOW_SYMBOLS = 8  # how long a device listens when no downlink comes


class DataRate(NamedTuple):
    sf: int
    bandwidth_hz: int
    max_payload_bytes: int


class SubBand(NamedTuple):
    low_hz: int
    high_hz: int
    duty_cycle: float


@dataclass(frozen=True)
class Region:
    name: str
    data_rates: tuple[DataRate, ...]  # uplink DR0, DR1, ...
    max_adr_data_rate: int
    default_channels_hz: tuple[int, ...]
    max_channels: int
    channel_rule: str  # the legal channels, in words
    bandwidths_on: Callable[[int], tuple[int, ...]]  # empty where the frequency is no uplink channel
    number_channels: Callable[[Sequence[int]], list[int]]  # the indices that a channel mask refers to
    tx_powers_dbm: tuple[float, ...]  # by TX power index; empty where any power may be set
    sub_bands: tuple[SubBand, ...]  # each with its own duty-cycle budget
    rx2_frequency_hz: int
    rx2_bandwidth_hz: int = 125_000
    rx2_sf: int = 12
    rx1_bandwidth_hz: int | None = None  # None: the uplink's
    dwell_time_s: float = np.inf  # the longest uplink on a 125 kHz channel
    min_channels: int = 1  # how many 125 kHz channels a device must hop over

    def data_rate_of(self, sf: ArrayLike, bandwidth_hz: ArrayLike = 125_000) -> Ints:
        """The DR index, or -1 where the region has no such rate."""
        by_mode = np.full(N_MODES, -1)
        for index, rate in enumerate(self.data_rates):
            by_mode[mode_of(rate.sf, rate.bandwidth_hz)] = index
        return by_mode[mode_of(sf, bandwidth_hz)]

    def sub_band_of(self, frequency_hz: float) -> int:
        """The index into `sub_bands`, or -1."""
        inside = (i for i, band in enumerate(self.sub_bands) if band.low_hz < frequency_hz < band.high_hz)
        return next(inside, -1)

    @property
    def rx2_window_s(self) -> float:
        return WINDOW_SYMBOLS * float(symbol_time_s(self.rx2_sf, self.rx2_bandwidth_hz))

    def rx1_window_s(self, sf: ArrayLike, bandwidth_hz: ArrayLike = 125_000) -> Floats:
        return WINDOW_SYMBOLS * symbol_time_s(sf, self.rx1_bandwidth_hz or bandwidth_hz)
