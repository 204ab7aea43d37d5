"""Fig. 8c: three operators whose cells overlap. The paper gives no layout, so this one is ours."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from ns3lora_alloc.arrays import Floats
from ns3lora_alloc.network.network import Foreign
from ns3lora_alloc.papers.bench import Bench
from ns3lora_alloc.papers.claims import Claim
from ns3lora_alloc.papers.explora import setups
from ns3lora_alloc.papers.explora.plots import der_panels
from ns3lora_alloc.papers.packets import allocated

_SCHEMES = ("min-sf", "explora-at", "explora-c", "explora-c-plus")
# Each panel: the other two operators' allocator (None: the same as ours), and the operators counted.
_PANELS = {
    "all three use the scheme": (None, slice(None)),
    "two keep ADR: all devices": ("min-sf", slice(None)),
    "two keep ADR: the third's devices": ("min-sf", slice(1)),
}


def operators_der(bench: Bench, allocators: Sequence[str], count: int, seed: int) -> Floats:
    """Each operator's DER at its own gateway, when each has `count` devices and runs its own allocator."""
    others = setups.scenario("operators").other_operators
    sizes = {f"other_operators.{index}.count": count for index in range(len(others))}
    first = setups.network("operators", count, seed, sizes)
    everyone, settings = first.with_foreign(allocated(first, "min-sf"))
    assert everyone.device_xy_m is not None
    gateways_m = np.array([(0.0, 0.0), *(other.centre_m for other in others)])
    loss_db = setups.path_loss_db(np.linalg.norm(everyone.device_xy_m[:, None] - gateways_m, axis=-1))
    views = [replace(everyone, path_loss_db=column[:, None]) for column in loss_db.T]
    owned = np.arange(everyone.n_devices) // count == np.arange(len(views))[:, None]

    # Each allocates as if alone, then once more in turn, beside what it hears of the others.
    for hears_others in (False, True):
        for view, own, allocator in zip(views, owned, allocators, strict=True):
            foreign = Foreign(view.select(~own), settings.select(~own)) if hears_others else None
            settings.assign(own, allocated(replace(view.select(own), foreign=foreign), allocator))
    tallies = [setups.packets(bench, view, settings) for view in views]
    return np.array(
        [t.delivered[own].sum() / t.sent[own].sum() for t, own in zip(tallies, owned, strict=True)]
    )


def fig8c_operators(bench: Bench) -> Iterator[Claim]:
    measured = cache(partial(operators_der, bench))

    def mean_der(ours: str, theirs: str | None, counted: slice, count: int, seed: int) -> float:
        return float(measured((ours, theirs or ours, theirs or ours), count, seed)[counted].mean())

    counts = bench.size([250, 1000, 2000], [100, 250, 500, 1000, 1500, 2000])
    tables = {}
    for index, (panel, case) in enumerate(_PANELS.items()):
        curves = {scheme: partial(mean_der, scheme, *case) for scheme in _SCHEMES}
        table = setups.sweep(bench.part(index, len(_PANELS)), "devices_per_operator", counts, curves)
        tables[panel] = table.assign(panel=panel)
    figure = der_panels(tables, "Fig. 8c: three operators, 12 km apart")
    bench.figure("fig8c-operators", figure, pd.concat(tables.values()))

    by_panel = [setups.by_curve(table).mean() for table in tables.values()]
    leads = np.array([der["explora-c-plus"] - der.drop("explora-c-plus").max() for der in by_panel])
    yield Claim.in_words(
        "explora-operators",
        "C+ is best beside other operators",
        leads,
        leads > setups.RESOLUTION,
        f"each lead > {setups.RESOLUTION}",
        "EXPLoRa-C+'s lead in DER over the best other scheme, averaged over the sizes, on our own layout: "
        "when all three operators use it; when two keep ADR; and then for the third's devices alone. "
        "(14) also makes room for far packets that would lose to ours anyway, and what it gains beside ADR "
        "goes to the other two.",
    )
