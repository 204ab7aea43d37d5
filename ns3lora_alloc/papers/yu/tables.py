"""Tables 4 and 5, computed by FFT."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ns3lora_alloc.models.chirps import rejection_table_db
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.radio.airtime import MODE_BANDWIDTH_HZ, MODE_SF, N_MODES
from ns3lora_alloc.radio.presets.yu import PRINTED_REJECTION_DB
from ns3lora_alloc.report.style import new_figure

_TOLERANCE_DB = 0.011  # some entries are cut off, not rounded
_NAMES = np.array([f"SF{sf}/{hz // 1000}" for sf, hz in zip(MODE_SF, MODE_BANDWIDTH_HZ, strict=True)])


def rejection(bench: Bench) -> Iterator[Claim]:
    computed_db = rejection_table_db()
    agrees = np.abs(computed_db - PRINTED_REJECTION_DB) <= _TOLERANCE_DB
    order = np.argsort(MODE_SF, kind="stable")
    wanted, other = order[np.indices((N_MODES, N_MODES)).reshape(2, -1)]
    table = pd.DataFrame(
        {
            "sf": MODE_SF[wanted],
            "bandwidth_hz": MODE_BANDWIDTH_HZ[wanted],
            "interferer_sf": MODE_SF[other],
            "interferer_bandwidth_hz": MODE_BANDWIDTH_HZ[other],
            "printed_db": PRINTED_REJECTION_DB[wanted, other],
            "computed_db": computed_db[wanted, other].round(4) + 0.0,
            "agrees": agrees[wanted, other],
        }
    )
    figure, axes = new_figure(size_in=(9.5, 7.2))
    shown_db = table["computed_db"].to_numpy().reshape(N_MODES, N_MODES)
    figure.colorbar(axes.imshow(shown_db, cmap="YlGnBu_r", aspect="auto"), label="rejection (dB)")
    for (row, column), value_db in np.ndenumerate(shown_db):
        frame = None if agrees[order[row], order[column]] else {"fill": False, "color": "red", "linewidth": 2}
        colour = "white" if value_db < 19 else "black"
        axes.text(column, row, f"{value_db:.1f}", ha="center", va="center", size=7, c=colour, bbox=frame)
    axes.grid(False)
    axes.set_xticks(range(N_MODES), _NAMES[order], rotation=90)
    axes.set_yticks(range(N_MODES), _NAMES[order])
    axes.set(xlabel="interferer (SF/kHz)", ylabel="wanted signal (SF/kHz)")
    axes.set_title("Tables 4 and 5 by FFT; framed where the paper prints another number")
    bench.figure("tables4-5-rejection", figure, table)

    misprints = "; ".join(
        f"{_NAMES[x]} against {_NAMES[y]} is {abs(computed_db[x, y]):.2f} dB, "
        f"not {PRINTED_REJECTION_DB[x, y]:.2f}"
        for x, y in np.argwhere(~agrees)
    )
    yield Claim.in_words(
        "yu-tables",
        f"{agrees.size} entries",
        agrees.sum(),
        agrees,
        f"{_TOLERANCE_DB} dB each",
        f"How many entries of Tables 4 and 5 the FFT confirms. The others are misprints: {misprints}.",
    )
