"""The kind of figure that most of the paper's experiments share."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ns3lora_alloc.papers.explora.setups import SCHEMES
from ns3lora_alloc.report.style import new_figure, series_style

_X_LABELS = {"radius_km": "cell radius (km)", "packets_per_day": "packets a day, per device"}
_STYLED_ALIKE = (*SCHEMES, "explora-inter-sf", "explora-c-plus")


def legend_label(curve: str) -> str:
    return "min-sf (ADR)" if curve == "min-sf" else curve


def curve_style(curve: str, index: int = 0) -> dict[str, Any]:
    """An allocator looks the same in every figure; other curves go by their index."""
    return series_style(_STYLED_ALIKE.index(curve) if curve in _STYLED_ALIKE else index)


def der_figure(table: pd.DataFrame, title: str) -> Figure:
    return der_panels({title: table})


def der_panels(tables: dict[str, pd.DataFrame], title: str = "") -> Figure:
    """Sweeps of the same curves, side by side under their titles."""
    figure, _ = new_figure(1, len(tables), size_in=(3.6 + 3.8 * len(tables), 4.0), sharey=True)
    for axes, (heading, table) in zip(figure.axes, tables.items(), strict=True):
        _draw_der(axes, table, heading)
    figure.axes[0].set_ylabel("data extraction rate")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize=9)
    if title:
        figure.suptitle(title)
    return figure


def _draw_der(axes: Axes, table: pd.DataFrame, title: str) -> None:
    """A sweep, with its 95% intervals. Where it has a `model` column, that is the line."""
    x_name, modelled = table.columns[1], "model" in table
    for index, (label, rows) in enumerate(table.groupby("curve", sort=False)):
        style = curve_style(str(label), index)
        axes.errorbar(
            rows[x_name],
            rows["der"],
            rows["der_ci95"],
            label=legend_label(str(label)),
            linestyle="none" if modelled else "-",
            linewidth=1.2,
            markersize=5,
            markerfacecolor="none",
            **style,
        )
        if modelled:
            axes.plot(rows[x_name], rows["model"], color=style["color"], linewidth=1.2)
    axes.set_xlabel(_X_LABELS.get(x_name, x_name.replace("_", " ")))
    axes.set_title(title + ("\nlines: model; points: packets" if modelled else ""), fontsize=10)
