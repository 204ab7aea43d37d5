"""Each device's period and payload, for scenarios whose traffic can only be observed."""

from dataclasses import replace

import numpy as np

from ns3lora_alloc.control.messages import Uplinks
from ns3lora_alloc.network.network import Network

_COUNTER_SIZE = 65_536


class TrafficEstimates:
    """The period comes from the frame counter, so lost uplinks do not lengthen it."""

    def __init__(self, network: Network) -> None:
        self._first_s, self._last_s = np.full((2, network.n_devices), np.nan)
        self._counter, self._frames, self._payload_bytes = np.zeros((3, network.n_devices), np.int64)

    def add(self, uplinks: Uplinks) -> None:
        device = uplinks.device
        new = np.flatnonzero(np.isnan(self._first_s[device]))[::-1]  # of equal indices, the last is stored
        self._first_s[device[new]] = uplinks.time_s[new]
        self._counter[device[new]] = uplinks.frame_counter[new]
        self._frames[device] += (uplinks.frame_counter - self._counter[device]) % _COUNTER_SIZE
        self._counter[device] = uplinks.frame_counter
        self._last_s[device] = uplinks.time_s
        np.maximum.at(self._payload_bytes, device, uplinks.payload_bytes)

    def applied_to(self, network: Network) -> Network:
        """A device with fewer than two frames is taken to be like the others."""
        timed = self._frames > 0
        period_s = network.period_s.copy()
        if timed.any():
            period_s[timed] = (self._last_s - self._first_s)[timed] / self._frames[timed]
            period_s[~timed] = np.median(period_s[timed])
        payload_bytes = np.where(np.isnan(self._first_s), network.payload_bytes, self._payload_bytes)
        return replace(network, period_s=period_s, payload_bytes=payload_bytes)
