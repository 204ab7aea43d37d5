"""The outcome of a comparison or a sweep."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ns3lora_alloc.errors import InputError, did_you_mean
from ns3lora_alloc.results.intervals import half_width
from ns3lora_alloc.results.result import Result


class Metric(NamedTuple):
    label: str
    unit: str = "%"  # which stands for a share from 0 to 1
    decimals: int = 1
    higher_is_better: bool = True


METRICS = {
    "pdr": Metric("delivery"),
    "der": Metric("delivered of sent"),
    "pdr_p5": Metric("worst 5% of devices"),
    "pdr_last_quarter": Metric("last quarter"),
    "jain_pdr": Metric("Jain's index", "", 3),
    "model_pdr": Metric("model"),
    "throughput_bps": Metric("throughput", "bit/s"),
    "throughput_bps_p1": Metric("throughput, worst 1%", "bit/s", 3),
    "energy_j": Metric("energy", "J", higher_is_better=False),
    "bits_per_joule_p1": Metric("efficiency, worst 1%", "bit/J"),
    "lifetime_days_p5": Metric("battery, worst 5%", "days", 0),
    "downlinks": Metric("downlinks", "", 0, higher_is_better=False),
}


def check_choice(kind: str, choice: str, known: Collection[str]) -> None:
    if choice not in known:
        raise InputError(f"unknown {kind} '{choice}'; {did_you_mean(str(choice), known)}")


def grid_cells(values: Sequence[Any]) -> list[Any]:
    """A grid key's values as a table holds them: all numbers, or else all text."""
    if all(type(value) in (int, float) for value in values):
        return list(values)
    return [value if isinstance(value, str) else json.dumps(value) for value in values]


def describe_point(point: Mapping[str, Any]) -> str:
    cells = {key: grid_cells([value])[0] for key, value in point.items()}
    return ", ".join(
        f"{key} = {cell if isinstance(cell, str) else f'{cell:.12g}'}" for key, cell in cells.items()
    )


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """docs/studies.md defines every key and column."""

    about: dict[str, Any]  # the allocators, seeds, grid, baseline, metric, scenario and versions
    runs: pd.DataFrame
    # For each allocator, its first seed at the grid's last point, with a sample of the devices if many.
    examples: dict[str, Result]

    def __repr__(self) -> str:
        return f"<Study of {len(self.runs)} runs, {len(self.failed)} failed>"

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of `runs` that hold an error instead of figures."""
        return self.runs[self.runs["error"].notna()]

    def ranking(self, metric: str | None = None, baseline: str | None = None) -> pd.DataFrame:
        """A row for each grid point and allocator, best first, with means over the seeds.

        A column that ends in `_ci95` holds half the width of a 95% interval. `difference` is the metric less
        the baseline's, seed by seed, which takes out what the seed does to both.
        """
        metric, baseline = metric or self.about["metric"], baseline or self.about["baseline"]
        check_choice("metric", metric, METRICS)
        check_choice("baseline", baseline, self.about["allocators"])
        keys, runs = list(self.about["grid"]), self.runs
        point = runs.groupby(keys, sort=False).ngroup() if keys else pd.Series(0, runs.index)
        is_baseline = runs["allocator"] == baseline
        of_baseline = runs[metric].where(is_baseline).groupby([point, runs["seed"]]).transform("max")
        runs = runs.assign(point=point, difference=(runs[metric] - of_baseline).mask(is_baseline))

        groups = runs.groupby(["point", *keys, "allocator"], sort=False)
        columns = {"seeds": groups[metric].count()}
        for name in dict.fromkeys([metric, "difference", *METRICS]):
            columns[name] = groups[name].mean()
            columns[f"{name}_ci95"] = half_width(groups[name].std(), groups[name].count())
        table = pd.DataFrame(columns).reset_index()
        rank = table.groupby("point")[metric].rank(
            method="min", ascending=not METRICS[metric].higher_is_better
        )
        table.insert(len(keys) + 1, "rank", rank.astype("Int64"))
        return table.sort_values(["point", "rank"], ignore_index=True).drop(columns="point")


def last_point(study: Study) -> dict[str, Any]:
    return {key: values[-1] for key, values in study.about["grid"].items()}


def rows_at(study: Study, table: pd.DataFrame, point: Mapping[str, Any]) -> pd.DataFrame:
    """The rows of `runs` or of a ranking whose grid keys have the values in `point`."""
    grid = study.about["grid"]
    for key, value in point.items():
        check_choice("grid key", key, grid)
        if value not in grid[key]:
            raise InputError(f"the grid has no {key} = {value!r}; it has {', '.join(map(repr, grid[key]))}")
        table = table[table[key] == grid_cells(grid[key])[grid[key].index(value)]]
    return table


def varied_keys(study: Study) -> list[str]:
    """The grid's keys with more than one value, first the one that suits a curve's x axis best."""
    grid = {key: grid_cells(values) for key, values in study.about["grid"].items() if len(values) > 1}
    return sorted(grid, key=lambda key: (isinstance(grid[key][0], str), -len(grid[key])))
