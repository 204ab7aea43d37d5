"""Figs. 2 to 4: both algorithms and both baselines against the number of devices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.papers.amichi.schemes import SCHEMES, metrics, placements_m, schedules
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim, listed
from ns3lora_alloc.report.style import new_figure, series_style
from ns3lora_alloc.results.intervals import mean_interval

_FIGURES = {
    "minimum_bps": ("fig2-minimum-rate", "Fig. 2: the lowest rate of a scheduled device", "rate (bps)"),
    "mean_bps": ("fig3-mean-throughput", "Fig. 3: the mean rate of all devices", "rate (bps)"),
    "jain": ("fig4-fairness", "Fig. 4: fairness among all devices", "Jain's index"),
    "served": ("served", "How many devices are scheduled", "devices scheduled"),
}
_ORDER = "initial matching, refined matching, random SF and distance SF"
_PROPOSED, _BASELINES = ["initial", "refined"], ["random", "distance"]


def averages(n_devices: int, placements: int) -> pd.DataFrame:
    """A row for each scheme: every metric's mean over the same placements, and its 95% half width."""
    rng = stream(1, "placements", n_devices)
    distance_m = placements_m(placements, n_devices, rng)
    rows = []
    for scheme, (devices, sf) in schedules(distance_m, rng).items():
        row: dict[str, object] = {"scheme": scheme, "devices": n_devices}
        for name, values in metrics(np.take_along_axis(distance_m, devices, axis=1), sf, n_devices).items():
            row[name], row[f"{name}_ci95"] = mean_interval(values)
        rows.append(row)
    return pd.DataFrame(rows)


def figs2_to_4(bench: Bench) -> Iterator[Claim]:
    counts = bench.size([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 35, 40], list(range(2, 41)))
    table = pd.concat([averages(count, bench.size(10_000, 25_000)) for count in bench.track(counts)])
    for metric in _FIGURES:
        _draw(bench, table, metric)
    wide = table.pivot(index="devices", columns="scheme")
    minimum, mean, jain, served, unused = (
        wide[metric][list(SCHEMES)] for metric in (*_FIGURES, "unused_sf_share")
    )

    yield Claim.in_words(
        "amichi-min-10",
        "baselines near zero",
        minimum.loc[10],
        minimum.loc[10, _BASELINES] < 0.01 * minimum.loc[10, _PROPOSED].min(),
        "under 1% of the proposed schemes",
        f"The minimum rate in bps at N = 10 under {_ORDER}. They schedule "
        f"{listed(served.loc[10], 3)} devices, and the matching leaves an SF unused, against (13d), in "
        f"{unused.loc[10, 'refined']:.0%} of placements.",
    )
    yield _highest("amichi-mean-10", mean, 10, "The mean rate in bps")
    yield _highest(
        "amichi-mean-40",
        mean,
        40,
        "The mean rate in bps",
        " With many devices the matching nearly always puts three on SF7, where they collide, while "
        "distance SF often leaves one there alone.",
    )
    yield _highest("amichi-jain-10", jain, 10, "Jain's index")
    lead = minimum["refined"] - minimum[_BASELINES].max(axis=1)
    yield Claim.in_words(
        "amichi-min-always",
        "proposed minimum highest for all N",
        lead.min(),
        (lead > 0).all(),
        "refined above both baselines",
        "The refined matching's least lead in minimum rate over the better baseline, in bps, up to N = 40.",
    )
    gain_percent = 100 * (mean["refined"] / mean["initial"] - 1).loc[[5, 10, 20, 40]]
    yield Claim.in_words(
        "amichi-refinement",
        "refinement raises the mean significantly",
        gain_percent,
        gain_percent >= 5,
        "by 5% or more at each N",
        "Its gain in mean rate, in %, at N = 5, 10, 20 and 40. The gain comes from moves to unused SFs, and "
        "many devices leave none unused.",
    )


def _highest(id: str, metric: pd.DataFrame, n_devices: int, what: str, reason: str = "") -> Claim:
    leads = metric["refined"] > metric[_BASELINES].max(axis=1)
    behind = "" if leads.all() else f" Of the N tried, a baseline first leads at {leads.idxmin()}."
    return Claim.in_words(
        id,
        "proposed highest",
        metric.loc[n_devices],
        leads[n_devices],
        "refined above both baselines",
        f"{what} at N = {n_devices} under {_ORDER}.{behind}{reason}",
    )


def _draw(bench: Bench, table: pd.DataFrame, metric: str) -> None:
    name, title, y_label = _FIGURES[metric]
    figure, axes = new_figure(size_in=(7.4, 4.0))
    data = table[["scheme", "devices", metric, f"{metric}_ci95"]]
    for index, (scheme, rows) in enumerate(data.groupby("scheme", sort=False)):
        axes.errorbar(
            *rows.iloc[:, 1:].to_numpy().T, label=scheme, linewidth=1.2, mfc="none", **series_style(index)
        )
    axes.set(xlabel="devices in the cell, N", ylabel=y_label)
    if metric == "mean_bps":
        axes.set_yscale("log")
    axes.set_title(f"{title}\nmeans over placements, with 95% intervals", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    bench.figure(name, figure, data)
