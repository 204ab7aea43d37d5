"""A study in words and cells, for the terminal and the report alike."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ns3lora_alloc.results.study import METRICS, Study, last_point, rows_at

_BESIDE = ("pdr", "model_pdr", "pdr_p5", "lifetime_days_p5")
AIR_MARK = "*"


def number(value: float | None, metric: str, *, percent: bool = True, sign: str = "") -> str:
    """A share is written in percent, or as the fraction that the tables store."""
    if value is None or pd.isna(value):
        return "-"
    _, unit, decimals, _ = METRICS[metric]
    if unit != "%":
        return f"{value:{sign}z,.{decimals}f}"
    return f"{100 * value:{sign}z.{decimals}f}" if percent else f"{value:{sign}z.{decimals + 2}f}"


def with_interval(row: Mapping[str, Any], column: str, metric: str, *, percent: bool = True) -> str:
    mean = number(row[column], metric, percent=percent, sign="+" if column == "difference" else "")
    half_width = row[f"{column}_ci95"]
    return mean if pd.isna(half_width) else f"{mean} ± {number(half_width, metric, percent=percent)}"


def heading(metric: str, *, percent: bool = True) -> str:
    label, unit = METRICS[metric][:2]
    return f"{label} ({unit})" if unit and (percent or unit != "%") else label


def difference_unit(metric: str) -> str:
    return "points" if METRICS[metric].unit == "%" else METRICS[metric].unit


def duration(seconds: float) -> str:
    size_s, unit = time_unit(seconds)
    return f"{seconds / size_s:,.3g} {unit}" if seconds < 1000 * size_s else f"{seconds / size_s:,.0f} {unit}"


def time_unit(seconds: float) -> tuple[int, str]:
    units = ((4 * 86_400, 86_400, "days"), (3600, 3600, "h"), (180, 60, "min"))
    return next(((size_s, unit) for from_s, size_s, unit in units if seconds >= from_s), (1, "s"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def air_runs(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["applied" if "applied" in runs else "apply"] == "air"]


def ranking_cells(
    study: Study, ranking: pd.DataFrame, point: Mapping[str, Any], *, percent: bool = True
) -> tuple[list[str], list[list[str]]]:
    """Headings and rows for one grid point: rank, allocator, metric, difference, then other figures."""
    metric, baseline = study.about["metric"], study.about["baseline"]
    ranking = rows_at(study, ranking, point)
    over_the_air = set(air_runs(rows_at(study, study.runs, point))["allocator"])
    beside = [*(["pdr_last_quarter"] if over_the_air else []), *_BESIDE]
    beside = [name for name in beside if name != metric]
    headings = ["", "allocator", heading(metric, percent=percent), f"against {baseline}"]
    headings += [heading(name, percent=percent) for name in beside]
    rows = [
        [
            "-" if pd.isna(row["rank"]) else str(row["rank"]),
            row["allocator"] + (f" {AIR_MARK}" if row["allocator"] in over_the_air else ""),
            with_interval(row, metric, metric, percent=percent),
            "baseline"
            if row["allocator"] == baseline
            else with_interval(row, "difference", metric, percent=percent),
            *(number(row[name], name, percent=percent) for name in beside),
        ]
        for row in ranking.to_dict("records")
    ]
    if (ranking["seeds"] < len(study.about["seeds"])).any():
        headings.append("seeds")
        rows = [[*row, str(seeds)] for row, seeds in zip(rows, ranking["seeds"], strict=True)]
    return headings, rows


def method(study: Study) -> str:
    seeds = len(study.about["seeds"])
    if seeds == 1:
        return "One seed shows no spread, so there are no intervals."
    return (
        f"Means over {seeds} seeds ± 95% intervals. Differences are taken seed by seed, on the same network."
    )


def observed(study: Study) -> str | None:
    """For a network that came from a server's log."""
    seen = study.runs.get("observed_pdr", pd.Series()).dropna()
    if seen.empty:
        return None
    share = number(seen.iloc[-1], "pdr")
    return f'The real network delivered {share}%, with the settings that the allocator "current" keeps.'


def fairness(study: Study) -> str | None:
    """What a reader must know before comparing runs over the air with others."""
    air = air_runs(study.runs)
    if air.empty:
        return None
    warmups_s = study.about["grid"].get("warmup_s", [study.about["scenario"]["warmup_s"]])
    warmup_s = air.get("warmup_s", warmups_s[0])
    unsettled = air.loc[~(air["settled_s"] <= warmup_s), "allocator"].unique()
    words = f"{AIR_MARK} Ran over the air: links were learnt from uplinks, and each change took a downlink."
    if not any(warmups_s):
        words += " The totals include the convergence; set warmup_s to leave it out."
    else:
        warmup = f"first {duration(warmups_s[0])}" if len(warmups_s) == 1 else "warm-up"
        words += f" The totals leave out the {warmup}"
        words += (
            f", but include the rest of the convergence of {listed(unsettled)}." if len(unsettled) else "."
        )
    if len(air) < len(study.runs) - len(study.failed):
        words += ' The others were given the links and set at time 0; apply "air" puts all on equal terms.'
    return words


def headline(study: Study, ranking: pd.DataFrame) -> str:
    """Who leads at the grid's last point. A lead counts only if its paired interval excludes zero."""
    metric = study.about["metric"]
    ranked = rows_at(study, ranking, last_point(study)).dropna(subset="rank").to_dict("records")
    if not ranked:
        return "No run gave a figure to rank"
    best, label, unit = ranked[0], METRICS[metric].label, METRICS[metric].unit
    value = number(best[metric], metric) + (unit if unit == "%" else f" {unit}".rstrip())
    if len(ranked) == 1:
        return f"{best['allocator']}: {label} {value}"
    runner_up = ranked[1]["allocator"]
    against = rows_at(study, study.ranking(baseline=runner_up), last_point(study))
    lead, half_width = against[["difference", "difference_ci95"]].iloc[0]
    if ranked[1]["rank"] == 1 or pd.isna(lead) or abs(lead) <= half_width:
        return f"{best['allocator']} and {runner_up} are too close to call: {label} {value}"
    return f"{best['allocator']} leads{' on one seed' if pd.isna(half_width) else ''}: {label} {value}"
