"""How the run is cut into spans of time. This decides the speed, and never the result."""

from collections.abc import Iterator

import numpy as np

from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.traffic import Arrivals, arrivals

# Work is counted in transmissions at one gateway.
_PASS_OVERHEAD = 1500
_ROUND_OVERHEAD = 100
_MOST_WORK = 100_000
_SHORTEST_S = 1.0  # no downlink can answer an uplink of the same span, so two passes do


def traffic(network: Network, duration_s: float) -> Iterator[Arrivals]:
    if network.traffic == "saturated":
        return iter([without_packets(0.0, duration_s)])
    return arrivals(network, duration_s)


def without_packets(start_s: float, end_s: float) -> Arrivals:
    return Arrivals(start_s, end_s, np.zeros(0), np.zeros(0, np.int64))


def part_of(packets: Arrivals, start_s: float, end_s: float) -> Arrivals:
    rows = slice(*np.searchsorted(packets.time_s, (start_s, end_s)))
    return Arrivals(start_s, end_s, packets.time_s[rows], packets.device[rows])


class SpanLength:
    """A long span saves NumPy calls, but needs more passes. Keep the two kinds of waste about equal."""

    def __init__(self, network: Network) -> None:
        self.seconds = _SHORTEST_S
        self._weight = 0.75 + network.n_gateways / 4
        self.mostly_acknowledged = False  # the latest confirmed uplinks
        self._max_transmissions = network.max_transmissions
        self._overhead = _PASS_OVERHEAD + network.n_devices / 50

    def work(self, transmissions: int, rounds: int) -> float:
        return self._weight * transmissions + _ROUND_OVERHEAD * rounds

    def abandons(self, span_s: float, passes: int, work: float) -> bool:
        """Whether to start again with a shorter span."""
        if span_s <= _SHORTEST_S or passes < 3 * self._usual_passes or self._waste(passes, work) < 15:
            return False
        self.seconds = span_s / 4
        return True

    def adapt(self, span_s: float, passes: int, work: float) -> None:
        waste = self._waste(passes, work)
        if waste > 3 or work > _MOST_WORK:
            self.seconds = max(0.7 * span_s, _SHORTEST_S)
        elif waste < 1.2 and work < _MOST_WORK / 2:
            self.seconds = max(self.seconds, (2.0 if passes <= self._usual_passes else 1.3) * span_s)

    @property
    def _usual_passes(self) -> int:
        """However short the span: a guess and its check, and retransmissions that settle one by one."""
        return 2 + self._max_transmissions * self.mostly_acknowledged

    def _waste(self, passes: int, work: float) -> float:
        return (passes - self._usual_passes) * work / (self._usual_passes * self._overhead)
