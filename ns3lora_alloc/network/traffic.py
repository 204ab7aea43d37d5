"""The packets that devices generate: the same for every allocator and both back ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints, expand_ranges, stable_order
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.seeds import stream

_PACKETS_PER_WINDOW = 50_000  # small enough to stay in the processor's cache


class Arrivals(NamedTuple):
    """The packets generated from `start_s` up to `end_s`, in order of time."""

    start_s: float
    end_s: float
    time_s: Floats
    device: Ints


def window_edges_s(duration_s: float, packets_per_s: float, n_devices: int) -> Iterator[tuple[float, float]]:
    """Spans of time that each hold a bounded number of packets, the last one cut at `duration_s`."""
    # Work per window that grows with the fleet must not outweigh the work per packet.
    packets = max(_PACKETS_PER_WINDOW, n_devices // 10)
    length_s = min(packets / packets_per_s, duration_s) if packets_per_s > 0 else duration_s
    count = int(np.ceil(duration_s / length_s - 1e-9))
    for index in range(count):
        yield index * length_s, (index + 1) * length_s if index + 1 < count else duration_s


def arrivals(network: Network, duration_s: float) -> Iterator[Arrivals]:
    """Poisson or periodic traffic, window by window. Pass the network from `with_foreign`.

    Saturated devices have no arrivals: see `pacing.saturated_gap_s`.
    """
    rate_hz = 1 / network.period_s
    total_hz = float(rate_hz.sum())
    rng = stream(network.seed, "traffic")
    equal = np.ptp(rate_hz) == 0
    cumulative = np.cumsum(rate_hz) / total_hz
    phase = rng.random(network.n_devices)
    for start_s, end_s in window_edges_s(duration_s, total_hz, network.n_devices):
        if network.traffic == "periodic":
            time_s, device = _periodic(network.period_s, phase, start_s, end_s)
        else:
            count = rng.poisson(total_hz * (end_s - start_s))
            time_s = start_s + (end_s - start_s) * _sorted_uniform(rng, count)
            if equal:
                device = rng.integers(network.n_devices, size=count)
            else:
                device = np.searchsorted(cumulative[:-1], rng.random(count))
        yield Arrivals(start_s, end_s, time_s, device)


def _sorted_uniform(rng: np.random.Generator, count: int) -> Floats:
    """Buckets leave the sort little to do, which on some processors makes it four times as quick."""
    draws, buckets = rng.random(count), 1 << 16
    return np.sort(draws[stable_order((draws * buckets).astype(np.int64))], kind="stable")


def _periodic(period_s: Floats, phase: Floats, start_s: float, end_s: float) -> tuple[Floats, Ints]:
    first, beyond = (np.ceil(edge_s / period_s - phase).astype(np.int64) for edge_s in (start_s, end_s))
    device, number = expand_ranges(first, beyond - first)
    time_s = np.clip((number + phase[device]) * period_s[device], start_s, np.nextafter(end_s, 0))
    order = np.argsort(time_s, kind="stable")
    return time_s[order], device[order]
