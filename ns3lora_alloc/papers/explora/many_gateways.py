"""Figs. 8 and 9: a grid of gateways, more gateways, other operators, and a town's water meters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.papers.explora import setups
from ns3lora_alloc.papers.explora.plots import der_figure, draw_der
from ns3lora_alloc.papers.packets import allocated
from ns3lora_alloc.report.style import new_figure
from ns3lora_alloc.study.inputs import build_network

_OPERATOR_SCHEMES = ("min-sf", "explora-at", "explora-c", "explora-c-plus")


def fig8a_grid(bench: Bench) -> Iterator[Claim]:
    counts = bench.size([500, 2000, 4000, 8000], [500, *range(1000, 8001, 1000)])
    table = setups.compare_schemes(bench, "devices", counts, setups.wrapped_grid)
    bench.figure("fig8a-grid", der_figure(table, "Fig. 8a: 25 gateways, 12 km apart, edges wrapped"), table)

    der = setups.by_curve(table).loc[8000]
    yield Claim.in_words(
        "explora-grid",
        "C is best",
        der,
        der.idxmax() == "explora-c",
        "the highest DER",
        "The DER of 8,000 devices under ADR (min-sf), explora-sf, explora-at, rand-at and explora-c. The best "
        f"is {der.idxmax()}. Phase 2 places most devices in order of power, which rebuilds the rings.",
    )
    yield Claim.in_numbers(
        "explora-headline",
        [8, 38],
        100 * (der["explora-c"] / der[["min-sf", "explora-at"]] - 1),
        1,
        "EXPLoRa-C's gain in percent over ADR and over EXPLoRa-AT on that grid. Section V-B prints these two; "
        "the abstract has 38% over ADR. Both already deliver too much there to leave room for 38%.",
    )


def fig8b_more_gateways(bench: Bench) -> None:
    curves = {}
    for count in bench.size([1, 3, 7, 13], [1, 2, 3, 4, 5, 7, 10, 13]):
        draw = partial(setups.cell, changes=setups.gateways_in_disc("hex", count, setups.WIDE_RADIUS_M))
        curves[f"M = {count}"] = setups.curve(bench, draw, "explora-c")
    counts = bench.size([500, 2000, 4000, 8000], [500, 1000, 2000, 4000, 6000, 8000])
    table = setups.sweep(bench, "devices", counts, curves)
    bench.figure("fig8b-more-gateways", der_figure(table, "Fig. 8b: explora-c, M gateways in 34 km"), table)


def operators_der(bench: Bench, allocator: str, their_sf: str, count: int, seed: int) -> Floats:
    """Each operator's DER at its own gateway. The first is ours, and the only one to run `allocator`."""
    others = [
        other.model_dump() | {"count": count, "sf": their_sf}
        for other in setups.scenario("operators").other_operators
    ]
    ours = setups.network("operators", count, seed, {"other_operators": others})
    everyone, settings = ours.with_foreign(allocated(ours, allocator))
    assert everyone.device_xy_m is not None
    der = []
    for index, gateway_m in enumerate([(0.0, 0.0), *(other["centre_m"] for other in others)]):
        distance_m = np.linalg.norm(everyone.device_xy_m - gateway_m, axis=1, keepdims=True)
        tally = setups.packets(
            bench, replace(everyone, path_loss_db=setups.path_loss_db(distance_m)), settings
        )
        own = slice(index * count, (index + 1) * count)
        der.append(tally.delivered[own].sum() / tally.sent[own].sum())
    return np.array(der)


def fig8c_operators(bench: Bench) -> Iterator[Claim]:
    measured = cache(partial(operators_der, bench))

    def mean_of(operators: slice, allocator: str, their_sf: str, count: int, seed: int) -> float:
        return float(measured(allocator, their_sf, count, seed)[operators].mean())

    whose = {"all three operators": slice(None), "our devices": slice(1)}
    rivals = {"ADR": "min-sf", "random SFs": "random"}
    cases = [(rival, group) for rival in rivals for group in whose]
    counts = bench.size([250, 1000, 2000], [100, 250, 500, 1000, 1500, 2000])
    figure, panels = new_figure(2, 2, size_in=(10.5, 7.0), sharex=True)
    tables, leads = [], []
    for axes, (rival, group) in zip(panels.flat, bench.track(cases), strict=True):
        curves = {name: partial(mean_of, whose[group], name, rivals[rival]) for name in _OPERATOR_SCHEMES}
        table = setups.sweep(Bench(bench.folder, bench.full), "devices_per_operator", counts, curves)
        draw_der(axes, table, f"{group}; the other two use {rival}")
        tables.append(table.assign(others_use=rival, counted=group))
        der = setups.by_curve(table).loc[1000]
        leads.append(der["explora-c-plus"] - der.drop("explora-c-plus").max())
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside right center", frameon=False, title="we use"
    )
    figure.suptitle("Fig. 8c: three operators, 12 km apart")
    bench.figure("fig8c-operators", figure, pd.concat(tables))
    yield Claim.in_words(
        "explora-operators",
        "C+ is best beside other operators",
        leads,
        np.array(leads) > 0,
        "each lead > 0",
        "EXPLoRa-C+'s lead in DER over the best other scheme, with 1,000 devices each on our own layout: for "
        "all operators and for our devices when the others use ADR, then both when they use random SFs. "
        "(14) evens out everyone's load, which is not the best for the one operator that applies it.",
    )


def fig9_meters(bench: Bench) -> Iterator[Claim]:
    def draw(packets_per_day: float, seed: int) -> Network:
        changes = {"devices.period_s": 86_400 / packets_per_day, "seed": seed}
        return build_network(setups.scenario("meters", changes))

    town = draw(18, 1)
    rx_dbm = np.sort(town.full_power_dbm - town.best_path_loss_db)
    links = pd.DataFrame({"rx_dbm": rx_dbm, "share_of_devices": np.arange(1, len(rx_dbm) + 1) / len(rx_dbm)})
    figure, axes = new_figure(size_in=(7.4, 4.0))
    axes.step(links["rx_dbm"], links["share_of_devices"], where="post")
    axes.set(xlabel="mean power at the best gateway (dBm)", ylabel="share of devices at or below")
    axes.set_title("Fig. 9a: 268 synthetic meters under two gateways", fontsize=10)
    bench.figure("fig9a-meter-links", figure, links)

    rates = bench.size([18 / 7, 18, 500, 2000, 4000, 8000], [18 / 7, 18, 100, 500, *range(1000, 8001, 1000)])
    table = setups.compare_schemes(bench, "packets_per_day", rates, draw, ("min-sf", "explora-c"))
    bench.figure("fig9b-meters", der_figure(table, "Fig. 9b: 268 synthetic meters"), table)

    der = setups.by_curve(table).loc[[18, 2000, 8000]]
    gain = (100 * (der["explora-c"] / der["min-sf"] - 1)).to_numpy()
    yield Claim.in_words(
        "explora-meters",
        "C beats ADR, more so at high rates",
        gain,
        [gain[-1] > 0, np.all(np.diff(gain) > 0)],
        "a gain at 8,000 that rises with the rate",
        "EXPLoRa-C's gain in percent over ADR at 18, 2,000 and 8,000 packets a day. The meters are synthetic, "
        "so the printed 5% at 8,000 cannot be checked.",
    )
