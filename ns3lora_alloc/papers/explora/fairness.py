"""Fig. 7: who gains from capture, device by device and ring by ring."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ns3lora_alloc.network.network import Network
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.papers.explora import setups
from ns3lora_alloc.papers.explora.plots import curve_style, legend_label
from ns3lora_alloc.papers.packets import allocated, simulated
from ns3lora_alloc.report.style import new_figure

PACKETS_PER_DEVICE = (200, 1000)  # by default, and with --full
_RING_KM = 2
_RING_DEVICES = 1500  # the paper does not say; this is the size of its Fig. 6b
_BINS = np.linspace(0, 1, 41)


def _per_device(bench: Bench, network: Network, allocator: str, **options: Any) -> pd.DataFrame:
    assert network.device_xy_m is not None
    duration_s = bench.size(*PACKETS_PER_DEVICE) * network.period_s[0]
    tally = simulated(network, allocated(network, allocator, **options), duration_s)
    distance_km = np.linalg.norm(network.device_xy_m, axis=1) / 1000
    ring_km = _RING_KM * np.ceil(distance_km / _RING_KM).astype(int)
    return pd.DataFrame({"distance_km": distance_km, "ring_km": ring_km, "der": tally.delivered / tally.sent})


def fig7a_histogram(bench: Bench) -> None:
    figure, axes = new_figure(size_in=(7.4, 4.0))
    tables = []
    for label, changes in (("no capture", setups.NO_CAPTURE), ("capture at 1 dB", {})):
        devices = _per_device(bench, setups.cell(750, 1, changes), "fixed", sf=7)
        axes.hist(devices["der"], _BINS, alpha=0.7, label=label)
        tables.append(devices.assign(receiver=label))
    axes.set(xlabel="data extraction rate of a device", ylabel="devices", title="Fig. 7a: 750 devices on SF7")
    axes.legend(frameon=False)
    bench.figure("fig7a-histogram", figure, pd.concat(tables))


def fig7bc_rings(bench: Bench) -> Iterator[Claim]:
    runs = [(scheme, seed) for scheme in setups.SCHEMES for seed in setups.seeds(bench)]
    devices = pd.concat(
        _per_device(bench, setups.cell(_RING_DEVICES, seed), scheme).assign(scheme=scheme)
        for scheme, seed in bench.track(runs)
    )
    rings = devices.pivot_table(values="der", index="ring_km", columns="scheme")[list(setups.SCHEMES)]
    figure, axes = new_figure(size_in=(7.4, 4.0))
    for index, scheme in enumerate(rings):
        axes.bar(rings.index + 0.32 * (index - 2), rings[scheme], 0.32, label=legend_label(scheme))
    axes.set(xlabel="outer radius of the ring (km)", ylabel="data extraction rate", xticks=rings.index)
    axes.set_title(f"Fig. 7b: {_RING_DEVICES:,} devices in six rings")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    bench.figure("fig7b-rings", figure, rings.reset_index())
    _ring_histograms(bench, devices)

    gain = rings.drop(columns="min-sf").sub(rings["min-sf"], axis=0)
    worse = {scheme: int((gain[scheme] <= 0).sum()) for scheme in gain}
    yield Claim.in_words(
        "explora-rings",
        "the EXPLoRa schemes beat ADR in every ring",
        gain.min(),
        gain.min() > 0,
        "each scheme's least gain > 0",
        "The least gain in DER over ADR among six rings, for explora-sf, explora-at, rand-at and explora-c. "
        f"They are no better than ADR in {', '.join(map(str, worse.values()))} rings: schemes that fill "
        "the SFs by strength leave the inner rings as they were, and explora-sf overloads the slow SFs.",
    )


def _ring_histograms(bench: Bench, devices: pd.DataFrame) -> None:
    figure, panels = new_figure(2, 3, size_in=(10.5, 5.2), sharex=True, sharey="col")
    tables = []
    for row, scheme in zip(panels, ("min-sf", "explora-c"), strict=True):
        for axes, ring_km in zip(row, (4, 8, 12), strict=True):
            der = devices.loc[devices["scheme"].eq(scheme) & devices["ring_km"].eq(ring_km), "der"]
            percent = 100 * np.histogram(der, _BINS)[0] / len(der)
            axes.stairs(percent, _BINS, fill=True, color=curve_style(scheme)["color"])
            axes.set_title(f"{legend_label(scheme)}, {ring_km - _RING_KM} to {ring_km} km", fontsize=10)
            columns = {"der_from": _BINS[:-1], "der_to": _BINS[1:], "devices_percent": percent}
            tables.append(pd.DataFrame({"scheme": scheme, "ring_km": ring_km, **columns}))
    figure.suptitle("Fig. 7c: the devices of three rings")
    figure.supxlabel("data extraction rate of a device", fontsize=10)
    figure.supylabel("devices (%)", fontsize=10)
    bench.figure("fig7c-ring-histograms", figure, pd.concat(tables))
