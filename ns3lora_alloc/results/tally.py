"""What a back end counts while it moves packets."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.radio.receiver import OUTCOME_NAMES, Outcome

TIMELINE_BINS = 48
RECEPTION_COLUMNS = (
    "uplink_id",
    "device_id",
    "gateway_id",
    "start_s",
    "airtime_s",
    "sf",
    "bandwidth_hz",
    "frequency_hz",
    "tx_power_dbm",
    "rx_dbm",
    "outcome",
)


class Tally:
    """Counts for the network's own devices. Device numbers past those (other operators') are ignored.

    A packet is counted at the time when it was generated, and left out of the totals, though not of the
    timeline, if that was during the warm-up. All methods take batches of any size, in any order.
    """

    def __init__(
        self, network: Network, settings: Settings, duration_s: float, warmup_s: float = 0.0
    ) -> None:
        self.network = network
        self.settings = settings  # a back end leaves here what the devices really ended with
        self.nb_trans = np.full(network.n_devices, network.nb_trans)  # likewise
        self.duration_s = duration_s
        self.warmup_s = warmup_s
        self.generated, self.sent, self.delivered, self.transmissions = np.zeros(
            (4, network.n_devices), np.int64
        )
        self.active_energy_j = np.zeros(network.n_devices)  # over sleeping
        self.outcomes_by_sf = np.zeros((len(Outcome), 6), np.int64)
        self.downlinks = 0
        self.link_adr_requests = 0
        self.over_time = {
            name: np.zeros(TIMELINE_BINS, np.int64)
            for name in ("generated", "sent", "delivered", "downlinks", "link_adr_requests")
        }
        self.at_target = np.full(TIMELINE_BINS, np.nan)  # the share of devices, at the end of each bin
        self.versions: dict[str, str] = {}
        self.notes: list[str] = []  # what the user should know about this run
        self._receptions: list[pd.DataFrame] = []

    @property
    def bin_ends_s(self) -> Floats:
        return self.duration_s * np.arange(1, TIMELINE_BINS + 1) / TIMELINE_BINS

    def add_generated(self, device: Ints, time_s: Floats) -> None:
        device, time_s = self._own(device, time_s)
        self._add_over_time("generated", time_s)
        (device,) = self._after_warmup(time_s, device)
        np.add.at(self.generated, device, 1)

    def add_packets(self, device: Ints, generated_s: Floats, sf: Ints, outcome: NDArray[Any]) -> None:
        """Once for each packet sent, however often it was repeated.

        `outcome` is RECEIVED if a gateway decoded any transmission of it, and otherwise what became of the
        last one at the gateway where it was strongest.
        """
        device, generated_s, sf, outcome = self._own(device, generated_s, sf, outcome)
        self._add_over_time("sent", generated_s)
        self._add_over_time("delivered", generated_s.compress(outcome == Outcome.RECEIVED))
        device, sf, outcome = self._after_warmup(generated_s, device, sf, outcome)
        np.add.at(self.sent, device, 1)
        np.add.at(self.delivered, device.compress(outcome == Outcome.RECEIVED), 1)
        cells = np.bincount(sf - 7 + 6 * outcome, minlength=self.outcomes_by_sf.size)
        self.outcomes_by_sf += cells.reshape(self.outcomes_by_sf.shape)

    def add_transmissions(self, device: Ints, start_s: Floats, energy_j: Floats) -> None:
        """Once for each time on air, repeats included, with its `EnergyModel.transmission_j`."""
        device, start_s, energy_j = self._own(device, start_s, energy_j)
        device, energy_j = self._after_warmup(start_s, device, energy_j)
        np.add.at(self.transmissions, device, 1)
        np.add.at(self.active_energy_j, device, energy_j)

    def add_downlinks(self, time_s: Floats, carries_link_adr: NDArray[np.bool_]) -> None:
        self._add_over_time("downlinks", time_s)
        self._add_over_time("link_adr_requests", time_s[carries_link_adr])
        (counted,) = self._after_warmup(time_s, carries_link_adr)
        self.downlinks += len(counted)
        self.link_adr_requests += int(counted.sum())

    def add_receptions(
        self, *, device: Ints, gateway: Ints, outcome: NDArray[Any], **columns: ArrayLike
    ) -> None:
        """Rows of the trace. Other operators' uplinks belong in it, since they interfere."""
        self._receptions.append(
            pd.DataFrame({"device_id": device, "gateway_id": gateway, "outcome": outcome, **columns})
        )

    def receptions(self) -> pd.DataFrame:
        if not self._receptions:
            return pd.DataFrame(columns=list(RECEPTION_COLUMNS))
        rows = pd.concat(self._receptions).sort_values(["uplink_id", "gateway_id"], ignore_index=True)
        on_air, _ = self.network.with_foreign(self.settings)
        names = {"device_id": on_air.device_ids, "gateway_id": on_air.gateway_ids, "outcome": OUTCOME_NAMES}
        for column, texts in names.items():
            rows[column] = np.asarray(texts, object)[rows[column].to_numpy()]
        return rows[list(RECEPTION_COLUMNS)]

    def _own(self, device: Ints, *columns: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        if self.network.foreign is None:
            return device, *columns
        own = device < self.network.n_devices
        return device[own], *(column[own] for column in columns)

    def _after_warmup(self, time_s: Floats, *columns: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        if self.warmup_s == 0:
            return columns
        counted = time_s >= self.warmup_s
        return tuple(column[counted] for column in columns)

    def _add_over_time(self, name: str, time_s: Floats) -> None:
        if len(time_s) == 0:
            return
        bins_per_s = TIMELINE_BINS / self.duration_s
        first, last = (
            min(int(edge_s * bins_per_s), TIMELINE_BINS - 1) for edge_s in (time_s.min(), time_s.max())
        )
        if first == last:
            self.over_time[name][first] += len(time_s)
        else:
            bins = np.minimum((time_s * bins_per_s).astype(np.int64), TIMELINE_BINS - 1)
            self.over_time[name] += np.bincount(bins, minlength=TIMELINE_BINS)
