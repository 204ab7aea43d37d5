"""Table I, and Fig. 2: the closed form (24) against Monte Carlo."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ns3lora_alloc.models import lyu
from ns3lora_alloc.models.lyu_monte_carlo import sampled_ring_bps
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.papers.lyu.schemes import draws
from ns3lora_alloc.radio.airtime import SPREADING_FACTORS
from ns3lora_alloc.radio.units import db_to_linear
from ns3lora_alloc.report.style import MUTED, SF_COLOURS, new_figure

_DUTY_CYCLES = np.array([2, 5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 100]) / 10_000


def table1(bench: Bench) -> Iterator[Claim]:
    table = pd.DataFrame(
        {
            "sf": SPREADING_FACTORS,
            "rate_bps": lyu.PAPER.rate_bps,
            "snr_threshold_db": lyu.PAPER.snr_threshold_db,
            "max_range_m": lyu.max_range_m(),
            "equal_area_radius_m": lyu.equal_area_radii_m(),
        }
    )
    bench.table("table1", table)
    for id, column, printed, what in (
        ("lyu-rates", "rate_bps", [5469, 3125, 1758, 977, 537, 293], "Bit rates (1) in bps"),
        ("lyu-ranges", "max_range_m", [1053, 1283, 1563, 1904, 2244, 2645], "Ranges without fading, in m"),
        ("lyu-equal-area", "equal_area_radius_m", [408, 577, 707, 816, 913, 1000], "Equal-area radii in m"),
    ):
        yield Claim.in_numbers(id, printed, table[column], 0.5, f"{what}, SF7 to SF12 (Table I).")
    cost = lyu.overlap_cost(db_to_linear(lyu.PAPER.sir_threshold_db))
    yield Claim.unprinted("lyu-cs", cost, "The constant C_s of (23) at an SIR threshold of 6 dB.")


def fig2_duty_cycle(bench: Bench) -> Iterator[Claim]:
    radii_m, rng = lyu.equal_area_radii_m(), stream(1, "fig2")
    formula_bps = lyu.throughput_bps(radii_m, _DUTY_CYCLES[:, None])
    sampled_bps = np.array(
        [sampled_ring_bps(radii_m, duty, rng, draws=draws(bench)) for duty in bench.track(_DUTY_CYCLES)]
    )
    best_percent = 100 * lyu.optimal_duty_cycle(radii_m)[0]

    figure, axes = new_figure(size_in=(7.4, 4.2))
    for ring, (sf, colour) in enumerate(SF_COLOURS.items()):
        axes.plot(100 * _DUTY_CYCLES, formula_bps[:, ring], color=colour, label=f"SF{sf}")
        axes.plot(100 * _DUTY_CYCLES, sampled_bps[:, ring], "o", color=colour, markersize=4)
    axes.axvline(best_percent, color=MUTED, linestyle=":", label="optimum (27)")
    axes.set(xlabel="duty cycle (%)", ylabel="throughput per device (bps)", xlim=(0, None), ylim=(0, None))
    axes.set_title(
        "Fig. 2: equal-area rings under power control\nlines: the bound (24); points: Monte Carlo of (8)",
        fontsize=10,
    )
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    points = pd.MultiIndex.from_product([_DUTY_CYCLES, SPREADING_FACTORS], names=["duty_cycle", "sf"])
    data = pd.DataFrame({"formula_bps": formula_bps.ravel(), "monte_carlo_bps": sampled_bps.ravel()}, points)
    bench.figure("fig2-duty-cycle", figure, data.reset_index())

    yield Claim.unprinted("lyu-duty", best_percent, "The best duty cycle (27) of an equal-area ring, in %.")
    yield Claim.unprinted(
        "lyu-eq24", formula_bps[-1], "(24) in bps for the equal-area rings at 1% duty, SF7 to SF12 (Fig. 2)."
    )
    excess_percent = 100 * (sampled_bps.sum(axis=0) / formula_bps.sum(axis=0) - 1)
    yield Claim.in_words(
        "lyu-formula-fits",
        "(24) matches Monte Carlo quite well",
        excess_percent,
        np.abs(excess_percent) <= 5,
        "within 5% for each SF",
        "How far Monte Carlo lies above (24) over Fig. 2, in %, SF7 to SF12. (24) is a lower bound.",
    )
